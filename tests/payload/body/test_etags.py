"""One strong ETag never names two byte strings."""

import os
import random
from collections import Counter
from itertools import product

import pytest
from pydicom import uid

from gateway.archive.files.s3.source import ObjectSource
from gateway.io.growing import GrowingSource
from gateway.io.source import FileSource
from gateway.payload.body.response_cache import ResponseCache
from gateway.web.dicomweb.routes import ROUTES, WADO_URI
from tests.payload.syntaxes import declaring
from tests.support.gateway import OCTETS, multipart
from tests.support.instances import (
    SERIES,
    STUDY,
    dataset,
    encapsulated,
    fake_jpeg,
    image,
    item,
    noise,
    path_of,
    read,
    rle,
    to_bytes,
)

WORDS = " ".join(random.Random(0).choices(["left", "right", "lobe", "no", "mass"], k=20_000))
PRIVATE_SYNTAX = "1.2.3.4.5"


class Reads:
    """Cuts every read of an archive's bytes down to `most`, and counts those that it cut."""

    def __init__(self, monkeypatch):
        self.most, self.cut = None, 0
        for source in (FileSource, GrowingSource, ObjectSource):
            monkeypatch.setattr(source, "read", self._shortened(source.read))
        # A cached body would be equal whatever the reads were.
        monkeypatch.setattr(ResponseCache, "of", lambda _, key, content: content)

    def _shortened(self, read):
        def shortened(source, offset, length):
            if self.most and length > self.most:
                length, self.cut = self.most, self.cut + 1
            return read(source, offset, length)

        return shortened


def instances():
    implicit = noise(frames=2, rows=160, columns=128)[1]
    implicit.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    texts = WORDS, *(WORDS[start : start + 500] for start in range(0, 20_000, 500))
    findings = [item(ValueType="TEXT", TextValue=text) for text in texts]
    made = [
        implicit,
        rle(noise(frames=2, rows=64, columns=64)[1]),
        encapsulated(
            [fake_jpeg(1, 40_000), fake_jpeg(2, 40_000)],
            uid.MPEG4HP41,
            SOPClassUID=uid.VideoEndoscopicImageStorage,
        ),
        dataset(SOPClassUID=uid.BasicTextSRStorage, ContentSequence=findings),
        dataset(
            SOPClassUID=uid.EncapsulatedCDAStorage,
            EncapsulatedDocument=f"<a>{WORDS}</a>".encode(),
            MIMETypeOfEncapsulatedDocument="text/xml",
        ),
    ]
    return list(map(to_bytes, made))


async def urls_of(gateway, route, held):
    """Return the URLs of a route for each instance that is held."""
    urls = {}
    for data in held:
        names = {"study": STUDY, "series": SERIES, "instance": read(data).SOPInstanceUID}
        if route.path == WADO_URI:
            query = "?requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={instance}"
            urls[WADO_URI + query.format(**names)] = None
            continue
        model = await gateway.metadata(path_of(data))
        value = model.get("7FE00010") or model.get("00420011") or {"BulkDataURI": "none/00000000"}
        names["version"], names["path"] = value["BulkDataURI"].split("/")[-2:]
        urls |= dict.fromkeys(route.path.format(**names, frames=f) for f in ("1", "2,1"))
    return list(urls)


def possible_statuses(url):
    """Return what a URL may answer. Any instance may refuse a type, and some have no frames."""
    if "/bulkdata/none/" in url:
        return {410}
    return {200, 404, 406} if "/frames/" in url else {200, 406}


def accepts_of(route):
    offers = [str(offer) for offer in route.offers.types]
    as_stored = [f"{offer}; transfer-syntax=*" for offer in offers if "application/" in offer]
    return ["*/*", *offers, *as_stored]


@pytest.mark.slow
@pytest.mark.parametrize("coding", ["identity", "gzip"])
async def test_equal_etags_mean_equal_bytes_on_every_route(serve, monkeypatch, coding):
    held = instances()
    gateway, reads = await serve(*held), Reads(monkeypatch)
    options = {"headers": {"Accept-Encoding": coding}, "auto_decompress": False}
    # Only metadata is both compressed and tagged.
    routes = [r for r in ROUTES if r.method == "GET" and (coding != "gzip" or "Metadata" in r.name)]
    bodies, tagged, lies = {}, Counter(), []

    for route in routes:
        for url, accept in product(await urls_of(gateway, route, held), accepts_of(route)):
            etags, statuses = set(), set()
            for reads.most in (None, 4099):
                reply = await gateway.get(url, accept, **options)
                assert reply.status in possible_statuses(url), (url, accept)
                statuses.add(reply.status)
                if not (etag := reply.headers.get("ETag")):
                    break
                etags.add(etag)
                tagged[route.name] += 1
                if bodies.setdefault(etag, reply.body) != reply.body:
                    lies.append((route.name, accept))
            assert len(statuses) == 1, (url, accept)
            assert len(etags) <= 1, (url, accept)

    assert lies == []
    assert reads.cut
    # Searches have no ETag. A PACS need not tell when a study or series changes.
    due = [r for r in routes if "{instance}" in r.path or r.path == WADO_URI or not gateway.pacs]
    assert {r.name for r in due if not r.name.startswith("Search")} <= tagged.keys()


async def test_a_value_field_and_a_bit_stream_under_one_label_have_two_etags(serve_folder):
    ds = encapsulated([fake_jpeg(1)])
    gateway = await serve_folder(declaring(PRIVATE_SYNTAX, ds))
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    named = await gateway.get(uri, f"{OCTETS}; transfer-syntax={PRIVATE_SYNTAX}")
    default = await gateway.get(uri)

    assert (named.bodies, default.bodies) == ([ds.PixelData], [fake_jpeg(1)])
    assert named.headers["ETag"] != default.headers["ETag"]


async def test_a_syntax_that_is_refused_changes_the_etag_with_the_body(serve_folder):
    gateway = await serve_folder(
        encapsulated([fake_jpeg(1)]), encapsulated([fake_jpeg(2)], uid.JPEGExtended12Bit)
    )
    jpeg = multipart("image/jpeg")

    both = await gateway.get("/studies/1.2.3/bulkdata", jpeg)
    one = await gateway.get(
        "/studies/1.2.3/bulkdata", f"{jpeg}, {jpeg}; transfer-syntax={uid.JPEGExtended12Bit}; q=0"
    )

    assert (len(both.parts), len(one.parts)) == (2, 1)
    assert both.headers["ETag"] != one.headers["ETag"]


async def test_files_of_one_size_and_time_share_no_etag(start, tmp_path):
    twins, folder = [image(b"aaaa"), image(b"bbbb")], tmp_path / "twins"
    folder.mkdir()
    for number, ds in enumerate(twins):
        (folder / f"{number}.dcm").write_bytes(to_bytes(ds))
        os.utime(folder / f"{number}.dcm", (1e9, 1e9))
    gateway = await start(archive={"folder": folder})
    resources = "", "/metadata", "/bulkdata", "/pixeldata", "/frames/1", "/rendered", "/thumbnail"

    replies = [await gateway.get(path_of(ds) + name) for ds in twins for name in resources]

    assert len({reply.headers["ETag"] for reply in replies}) == len(replies)


async def test_each_gateway_has_its_own_response_cache(serve_folder, monkeypatch):
    caches, of = set(), ResponseCache.of
    monkeypatch.setattr(
        ResponseCache, "of", lambda self, *rest: caches.add(self) or of(self, *rest)
    )

    for gateway in (await serve_folder(dataset()), await serve_folder(dataset())):
        for host in ("localhost", "127.0.0.1"):
            reply = await gateway.get("/studies/1.2.3/metadata", headers={"Host": host})
            assert reply.status == 200

    assert len(caches) == 2
