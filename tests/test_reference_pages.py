"""The facts in the pages on searching and on DIMSE are those of a running gateway."""

import re
from pathlib import Path

from pydicom.datadict import keyword_dict

from gateway.dicom.parse.part10 import IMPLEMENTATION_UID
from gateway.dicom.query import Level, levels
from gateway.dimse.negotiation import IMPLEMENTATION_VERSION
from gateway.dimse.pdu import MAX_LENGTH
from tests.support.instances import example, image, path_of

DOCS = Path(__file__).parents[1] / "docs"


def test_the_search_keys_are_those_that_an_index_keeps():
    rows = re.findall(
        r"^\| (?:Always|If it has a value|On request) \| (.*) \|$",
        (DOCS / "search.md").read_text(),
        re.MULTILINE,
    )

    wanted = []
    for level in Level:
        always, if_known = levels.REQUIRED[level], levels.IF_KNOWN[level]
        wanted += [always, if_known, levels.LISTED[level] - always - if_known]
    assert [{keyword_dict[name] for name in row.split(", ")} for row in rows] == wanted


async def test_each_example_of_a_search_finds_one_of_two_studies(serve_folder):
    searches = re.findall(r"\| `(/\w+\?\S+)` \|", (DOCS / "search.md").read_text())
    gateway = await serve_folder(example("CT_small.dcm"), image(b"1234"))

    assert len(searches) > 10
    for search in searches:
        reply = await gateway.get(search)
        assert (reply.status, reply.headers.get("Warning")) == (200, None), search
        assert [found["00100020"]["Value"] for found in reply.json if "00100020" in found] == [
            ["1CT1"]
        ], search


async def test_the_dimse_statement_lists_each_service_that_a_pacs_is_offered(serve_pacs):
    text, instance = (DOCS / "dimse-conformance.md").read_text(), image(b"1234")
    gateway = await serve_pacs(instance)

    assert (await gateway.get(path_of(instance, "studies"))).status == 200

    storage = "1.2.840.10008.5.1.4.1.1."
    proposed = {name for contexts in gateway.pacs.proposals for name, _ in contexts}
    stated = re.findall(r"\| ([\d.]+) \| SCU", text)
    assert set(stated) == {name for name in proposed if not name.startswith(storage)}
    for fact in (IMPLEMENTATION_UID, IMPLEMENTATION_VERSION, f"{MAX_LENGTH:,} bytes"):
        assert fact in text
