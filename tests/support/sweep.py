"""A request for every route and offered type, and a search of the answers for markers."""

import re
from pathlib import Path

from pydicom.datadict import dictionary_VR, keyword_dict

from gateway.dicom.deidentify import annex_e
from gateway.payload.negotiation.accept import Container
from gateway.web.dicomweb.routes import ROUTES, WADO_URI
from tests.support.deidentified import view_path
from tests.support.markers import markers_in, planted_files, tag_of

_MANUAL = Path(__file__).parents[2] / "docs/deidentification.md"
_PAGES = "/", "/healthz", "/readyz", "/metrics", "/openapi.json"
_FIELDS = "includefield=all,ImageComments,ReferencedImageSequence,00091001,AcquisitionUID"
_READING = [route for route in ROUTES if route.method == "GET"]
_FORMS = {
    Container.SINGLE: "{}",
    Container.MULTIPART: 'multipart/related; type="{}"',
    Container.ZIP: 'application/zip; type="{}"',
}


def stated_as_safe():
    """The tags that the manual lists as keeping their text or bytes."""
    rows = re.findall(r"^\| (?:Text|Bytes) that stays? \|(.*)", _MANUAL.read_text(), re.MULTILINE)
    return {keyword_dict[word] for row in rows for word in re.findall(r"`(\w+)`", row)}


def is_safe_code(tag):
    return dictionary_VR(tag) == "CS" and tag not in annex_e.BASIC


def accept_headers(route):
    for offer in route.offers.types:
        accept = _FORMS[offer.container].format(offer.media_type)
        yield f"{accept}; transfer-syntax=*"
        if offer.media_type in ("application/dicom", "application/octet-stream"):
            yield accept


def urls(route, instance, bulk_uris):
    """The URLs of a route for the instance at a path."""
    _, _, study, _, series, _, one = instance.split("/")
    if route.path == WADO_URI:
        return [f"/wado?requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={one}"]
    if "{version}" in route.path:
        return [uri + "/frames/1" * ("{frames}" in route.path) for uri in bulk_uris]
    path = route.path.format(study=study, series=series, instance=one, frames=1)
    return [f"{path}?{_FIELDS}" if route.name.startswith("Search") else path]


async def sweep(gateway, instances):
    """Return the markers in all answers, and the names of the routes that gave a 200."""
    seen, answered, asked = set(), set(), set()

    async def ask(url, accept=None, **options):
        reply = await gateway.get(url, accept, **options)
        assert reply.status < 500, (url, accept, reply.body)
        seen.update(markers_in(reply.body), markers_in(str(list(reply.headers.items())).encode()))
        return reply

    for number, instance in enumerate(instances):
        metadata = await ask(f"{instance}/metadata")
        bulk_uris = re.findall(r'"BulkDataURI":"([^"]+)', metadata.body.decode())
        for route in _READING:
            for url in set(urls(route, instance, bulk_uris)) - asked:
                asked.add(url)
                # The study and the series have every instance, in every type.
                for accept in ["*/*"] if number else accept_headers(route):
                    if (await ask(url, accept)).status == 200:
                        answered.add(route.name)
        await ask(instance, "application/dicom", headers={"Range": "bytes=100-999"})
        await ask(instance, method="OPTIONS")
        await ask(f"{instance}/frames/99")
        await ask(f"{instance}/bulkdata/0/00091002")
    for page in _PAGES:
        await ask(gateway.root + page)
    await ask(gateway.url)
    return seen, answered


async def expect_only_safe_markers(gateway):
    """Sweep a view of `planted_files`."""
    seen, answered = await sweep(gateway, map(view_path, planted_files()))

    assert answered == {route.name for route in _READING}
    tags = {found: tag_of(found) for found in seen}
    unexplained = {f for f, tag in tags.items() if not tag or tag < 0x10000}
    assert unexplained == set()
    assert {tag for tag in tags.values() if not is_safe_code(tag)} == stated_as_safe()
