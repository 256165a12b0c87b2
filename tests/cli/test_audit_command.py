"""The `audit` command, on the trail of a real gateway and on files as they are found in use."""

import gzip
import json
import re
import subprocess
import tracemalloc

import pytest
from click.testing import CliRunner

from gateway.cli.commands import main
from tests.support.gateway import COMMAND
from tests.support.instances import image, path_of, to_bytes
from tests.support.raw_clients import audit_lines, bearer

RETRIEVED, LISTED, UNSERVED = "Retrieved", "Only saw it listed", "Asked, but got nothing"


def line(who="nurse", transaction="RetrieveStudy", studies=("1.1",), patients=("A",), **changes):
    """One record. With `transaction=None`, it is as the first release wrote it."""
    record = {
        "time": "2026-01-31T09:30:00.000001Z",
        "request_id": "fb2744e30289-00002a",
        "who": who,
        "address": "192.0.2.7",
        "method": "GET",
        "path": "/dicomweb/studies/1.1",
        "query": "",
        "studies": studies,
        "status": 200,
        "complete": True,
        "bytes": 501,
    }
    if transaction:
        record |= {"link": None, "transaction": transaction, "patients": patients}
    return json.dumps(record | changes, separators=(",", ":")).encode() + b"\n"


def audit(*arguments):
    return CliRunner().invoke(main, ["audit", *map(str, arguments)], catch_exceptions=False)


def sections(result):
    """For each heading, the cells of its rows from the count of requests on."""
    assert result.exit_code == 0, result.output
    blocks = (block.splitlines() for block in result.output.split("\n\n")[:-1])
    return {
        heading: [" ".join(row.split()[4:]) for row in rows] for heading, _columns, *rows in blocks
    }


@pytest.fixture
def trail(tmp_path):
    def write(*lines, name="audit.jsonl"):
        (tmp_path / name).write_bytes(b"".join(lines))
        return tmp_path / name

    return write


async def test_it_tells_who_looked_at_a_patient_of_a_real_gateway(serve, tmp_path):
    own = image(b"1234", PatientID="A", StudyInstanceUID="1.1")
    other = image(b"1234", PatientID="B", StudyInstanceUID="1.2")
    tokens = [{"token": name, "name": name, "store": True} for name in ("doctor", "clerk", "ct")]
    tokens.append({"token": "guest", "name": "guest", "studies": ["1.2"]})
    file = tmp_path / "audit.jsonl"
    gateway = await serve(other, writable=True, auth={"tokens": tokens}, audit={"file": file})

    await gateway.store(to_bytes(own), headers=bearer("ct"))
    for who, path in [
        ("clerk", "/studies"),
        ("clerk", path_of(other)),
        ("doctor", "/studies"),
        ("doctor", "/studies/1.1/metadata"),
        ("doctor", f"{path_of(own)}/frames/1"),
        ("guest", "/studies/1.1"),
    ]:
        await gateway.get(path, headers=bearer(who))
    await audit_lines(file, 7)

    assert sections(audit(file, "--patient", "A")) == {
        RETRIEVED: ["2 doctor A 1.1"],
        LISTED: ["1 clerk A -"],
        "Uploaded": ["1 ct A 1.1"],
        UNSERVED: ["1 guest A 1.1"],
    }
    assert sections(audit(file, "--who", "Clerk")) == {
        RETRIEVED: ["1 clerk B 1.2"],
        LISTED: ["1 clerk A -"],
    }
    assert sections(audit(file, "--study", "1.2")) == {
        RETRIEVED: ["1 clerk B 1.2"],
        LISTED: ["1 doctor B -"],
    }
    assert audit(file, "--patient", "a").output == "No access matches.\n"


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (line(status=304), {RETRIEVED: ["1 nurse A 1.1"]}),
        (line(complete=False), {RETRIEVED: ["1 nurse A 1.1 1 broke off"]}),
        (line(patients=[]), {RETRIEVED: ["1 nurse - 1.1"]}),
        (line(method="HEAD"), {LISTED: ["1 nurse A -"]}),
        (line(transaction="InvokeImageDisplay", status=302), {LISTED: ["1 nurse A -"]}),
        (line(status=406), {UNSERVED: ["1 nurse A 1.1"]}),
        (line(transaction="SearchForStudySeries", status=204, patients=[]), {UNSERVED: ["1 nurse - 1.1"]}),
        (line(transaction="StoreInstances", status=409), {UNSERVED: ["1 nurse A 1.1"]}),
        (line(transaction="StoreInstances", status=499, complete=False), {"Uploaded": ["1 nurse A 1.1 1 broke off"]}),
        (line(transaction="RetrieveCapabilities", method="OPTIONS", patients=[]), {}),
        (line(transaction="CreateSession", patients=[]), {}),
    ],
)  # fmt: skip
def test_a_request_counts_for_what_the_caller_got(trail, record, expected):
    assert sections(audit(trail(record))) == expected


@pytest.mark.parametrize("who", ["second opinion", "k3", "link:k3", "link:k3 (Second opinion)"])
def test_the_holder_of_a_link_is_found_by_its_name_or_its_id(trail, who):
    file = trail(
        line("link:k3 (Second opinion)", link="k3"),
        line("link:k4 (Second opinion too)", link="k4"),
    )

    [row] = sections(audit(file, "--who", who))[RETRIEVED]

    assert "link:k3" in row


def test_a_link_is_traced_to_its_maker_whenever_it_was_made(trail):
    made = line(
        "ehr", "CreateLink", patients=[], link="k3", status=201, time="2026-01-01T00:00:00Z"
    )
    file = trail(line("link:k3", link="k3"), made)
    used = {RETRIEVED: ["1 link:k3 A 1.1 link k3 from ehr"]}

    assert sections(audit(file, "--patient", "A")) == used | {
        "Made a link": ["1 ehr A 1.1 link k3"]
    }
    assert sections(audit(file, "--since", "2026-01-02")) == used


@pytest.mark.parametrize(
    ("since", "requests"), [("2026-01-30", 3), ("2026-01-31", 2), ("2026-01-31T10:00+01:00", 1)]
)
def test_rotated_files_are_read_as_one_in_any_order(trail, since, requests):
    older = line(time="2026-01-30T23:59:59Z") + line(time="2026-01-31T00:00:00Z")
    files = trail(line()), trail(gzip.compress(older), name="audit.jsonl.1.gz")

    result = audit(*files, files[0], "--since", since)

    assert sections(result) == {RETRIEVED: [f"{requests} nurse A 1.1"]}
    assert re.search(rf"  {since[:10]} \S+  2026-01-31 09:30:00 ", result.output)
    assert "Warning" not in result.output


def test_it_reads_standard_input():
    ran = subprocess.run([*COMMAND, "audit", "-"], input=gzip.compress(line()), capture_output=True)

    assert b" nurse " in ran.stdout


def test_lines_of_the_first_release_count_where_their_study_is_known(trail):
    file = trail(
        line("reader", None),
        line("searcher", None, ["1.1", "1.2"], path="/dicomweb/studies"),
        line("sender", None, path="/dicomweb/studies", method="POST"),
        line("stranger", None, ["1.2"]),
        line(),
    )

    result = audit(file, "--patient", "A")

    assert sections(result) == {
        RETRIEVED: ["1 nurse A 1.1", "1 reader A 1.1"],
        LISTED: ["1 searcher A -"],
        "Uploaded": ["1 sender A 1.1"],
    }
    assert "earlier release name no patient (4 here)" in result.output
    assert sections(audit(file, "--study", "1.2")) == {
        RETRIEVED: ["1 stranger - 1.2"],
        LISTED: ["1 searcher - 1.2"],
    }


def test_a_line_torn_anywhere_is_reported_and_costs_no_other_line(trail):
    torn = [line("lost")[:size] + line() for size in range(1, len(line("lost")) - 1)]

    result = audit(trail(line(), *torn, b"\0" * 9 + line(), b"\n\r\n", b"\xff[]\n", line()[:50]))

    assert sections(result) == {RETRIEVED: [f"{len(torn) + 2} nurse A 1.1"]}
    assert f"not audit records ({len(torn) + 3}, first at line 2)" in result.output


@pytest.mark.parametrize("time", ["0001-01-01T00:00:00+01:00", "9999-12-31T23:59:59.999999Z"])
def test_a_line_with_an_impossible_time_is_reported_and_costs_no_other_line(trail, time):
    result = audit(trail(line(who="other", time=time), line()))

    assert sections(result) == {RETRIEVED: ["1 nurse A 1.1"]}
    assert "(1, first at line 1)" in result.output


def test_a_compressed_file_that_breaks_off_gives_what_it_has(trail):
    result = audit(trail(gzip.compress(line()) + gzip.compress(line("lost"))[:20]))

    assert sections(result) == {RETRIEVED: ["1 nurse A 1.1"]}
    assert "is corrupt or breaks off" in result.output


def test_an_empty_file_does_not_pass_for_a_trail_in_which_nobody_looked(trail):
    assert "audit.jsonl is empty" in audit(trail(), "--patient", "A").output


def test_a_byte_order_mark_and_other_line_ends_are_no_damage(trail):
    result = audit(trail(b"\xef\xbb\xbf", line().replace(b"\n", b"\r\n"), line().rstrip()))

    assert sections(result) == {RETRIEVED: ["2 nurse A 1.1"]}
    assert "Warning" not in result.output


def test_a_users_text_can_forge_no_row_cell_or_terminal_command(trail):
    result = audit(trail(line('x\x1b[2J\n"  B', patients=["-", "\u202e\\n", "Ж"])))

    who = r'"x\x1b[2J\n\" B"'
    assert sections(result) == {
        RETRIEVED: [rf'1 {who} "-" 1.1', rf"1 {who} Ж 1.1", rf"1 {who} \u202e\\n 1.1"]
    }


@pytest.mark.parametrize(
    ("content", "options", "complaint"),
    [
        (line().decode().encode("utf-16"), [], "holds no audit record"),
        (line(), ["--since", "01/02/2026"], "2026-01-31"),
        (line(), ["--patient", " "], "--patient is empty"),
        (line(), ["missing.jsonl"], "Can't read missing.jsonl"),
    ],
)
def test_bad_input_gives_an_error_and_no_report(trail, content, options, complaint):
    result = audit(trail(content), *options)

    assert (result.exit_code, result.stdout) == (1, "")
    assert complaint in result.stderr


def test_a_long_trail_is_not_held_in_memory(trail):
    lines = [line(f"user-{n}", studies=[f"1.{n}"], query="x" * 999) for n in range(5000)]
    file = trail(gzip.compress(b"".join(lines), 1))
    audit(trail(line(), name="imports"))

    tracemalloc.start()
    try:
        result = audit(file, "--who", "user-4999")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert sections(result) == {RETRIEVED: ["1 user-4999 A 1.4999"]}
    assert peak < 1 << 20


def test_an_upload_with_a_dead_link_that_broke_off_stored_nothing(trail):
    refused = line(None, "StoreInstances", patients=(), link="k3", status=401, complete=False)

    assert sections(audit(trail(refused))) == {UNSERVED: ["1 - - 1.1 link k3, 1 broke off"]}
