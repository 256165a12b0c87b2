"""What RFC 9110 asks of ranges, conditions, expectations and content codings."""

import asyncio
import gzip
import random
import socket
import zlib

import pytest

from gateway.web.http.content_coding import gzipped, inflated
from tests.support.gateway import AS_STORED, OCTETS, XML
from tests.support.instances import dataset, image, item, noise, path_of, to_bytes
from tests.support.raw_clients import connection, request


async def test_a_tiles_headers_and_body_take_one_system_call(serve_folder, monkeypatch):
    tile = bytes(range(256)) * 64
    ds = image(tile, rows=128, columns=128)
    gateway, writes, send = await serve_folder(ds), [], socket.socket.send
    monkeypatch.setattr(socket.socket, "send", lambda s, d: writes.append(bytes(d)) or send(s, d))

    reply = await gateway.get(f"{path_of(ds)}/frames/1")

    [written] = [data for data in writes if data.startswith(b"HTTP/1.1 200")]
    assert tile in reply.body
    assert written.endswith(reply.body)


async def test_head_ignores_a_range(serve):
    ds = image(b"abcd")
    gateway, path = await serve(ds), f"{path_of(ds)}/frames/1"

    for wanted in ("bytes=1-2", "bytes=9-"):
        reply = await gateway.get(
            path, "application/octet-stream", method="HEAD", headers={"Range": wanted}
        )

        assert (reply.status, reply.headers["Content-Length"]) == (200, "4")
        assert "Content-Range" not in reply.headers


@pytest.mark.parametrize("condition", [{"If-Match": '"other"'}, {"If-None-Match": "*"}])
async def test_options_ignores_conditions(serve_folder, condition):
    gateway = await serve_folder()

    assert (await gateway.get("/studies", method="OPTIONS", headers=condition)).status == 200


async def test_an_answer_whose_ranges_count_the_value_is_never_stored(serve):
    ds = image(b"abcd")
    gateway = await serve(ds)
    uri = (await gateway.metadata(path_of(ds)))["7FE00010"]["BulkDataURI"]

    whole = await gateway.get(uri, OCTETS)
    part = await gateway.get(uri, OCTETS, headers={"Range": "bytes=1-2"})
    plain = await gateway.get(uri, "application/octet-stream")

    assert [r.headers["Cache-Control"] for r in (whole, part, plain)] == [
        "no-store",
        "no-store",
        "private, no-cache",
    ]


@pytest.mark.parametrize(
    ("token", "kind", "more", "status"),
    [
        ("wrong", "application/dicom", (), 401),
        ("secret", "text/csv", (), 415),
        ("secret", "application/dicom", ("Content-Encoding: br",), 415),
    ],
)
async def test_a_body_that_will_be_refused_is_not_invited(serve_folder, token, kind, more, status):
    auth = {"tokens": [{"token": "secret", "store": True}]}
    gateway = await serve_folder(writable=True, auth=auth)
    headers = f"Authorization: Bearer {token}", f"Content-Type: {kind}", "Content-Length: 9", *more
    sent = request("/studies", "Expect: 100-continue", *headers, method="POST")

    async with connection(gateway.url, sent.replace("Connection: close\r\n", "")) as receive:
        answer = await receive()

    assert answer.startswith(b"HTTP/1.1 %d" % status)
    assert b"Connection: close" in answer


async def upload(gateway, body, coding):
    headers = {"Content-Type": "application/dicom", "Content-Encoding": coding}
    return await gateway.get("/studies", method="POST", data=body, headers=headers)


@pytest.mark.parametrize(
    ("coding", "encode"),
    [
        ("identity", bytes),
        ("gzip", gzip.compress),
        ("X-GZIP", lambda data: gzip.compress(data[:99]) + gzip.compress(data[99:])),
        ("deflate", zlib.compress),
        ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ],
)
async def test_a_compressed_upload_is_stored(serve_folder, coding, encode):
    gateway = await serve_folder(writable=True)
    file = to_bytes(image(bytes(1 << 20), rows=1024, columns=1024))

    assert (await upload(gateway, encode(file), coding)).status == 200
    assert (await gateway.get(path_of(file), AS_STORED)).bodies == [file]


@pytest.mark.parametrize("coding", ["br", "zstd", "compress", "rot13", "gzip, gzip"])
async def test_an_unknown_coding_is_415(serve_folder, coding):
    gateway = await serve_folder(writable=True)

    reply = await upload(gateway, to_bytes(dataset()), coding)

    assert (reply.status, reply.headers["Accept-Encoding"]) == (415, "gzip, deflate, identity")


async def test_a_compressed_upload_that_is_not_whole_stores_nothing(serve):
    gateway, file = await serve(writable=True), to_bytes(noise()[1])
    packed = gzip.compress(file)
    cases = [
        *(("gzip", packed[:-cut]) for cut in (1, 4, 8, 9)),
        ("gzip", packed[:-8] + bytes(4) + packed[-4:]),
        ("gzip", packed + b"junk"),
        ("gzip", file),
        ("deflate", zlib.compress(file)[:-4]),
        ("deflate", zlib.compress(file) + b"junk"),
    ]

    for coding, body in cases:
        assert (await upload(gateway, body, coding)).status == 400
    assert (await gateway.get("/studies")).status == 204


async def cut(data, seed, longest):
    chance, start = random.Random(seed), 0
    while start < len(data):
        size = chance.randint(1, longest)
        yield data[start : start + size]
        start += size


async def joined(chunks):
    return b"".join([chunk async for chunk in chunks])


async def test_codings_do_not_depend_on_how_the_bytes_are_cut():
    chance = random.Random(0)
    text = b"".join(b'{"%d": "value"},' % chance.randrange(9999) for _ in range(40_000))
    cuts = list(enumerate([99, 5000, 70_000, 900_000]))

    [packed] = {await joined(gzipped(cut(text, *how))) for how in cuts}

    assert gzip.decompress(packed) == text
    for how in cuts:
        assert await joined(inflated(cut(packed * 2, *how), "gzip")) == text * 2


@pytest.mark.parametrize("accept", ["application/dicom+json", XML])
async def test_one_etag_names_one_gzip_body(serve_folder, accept):
    items = [item(CodeMeaning=f"meaning {number}") for number in range(400)]
    instances = [dataset(ConceptNameCodeSequence=items) for _ in range(12)]
    gateway = await serve_folder(*instances, server={"memory": "16MiB"})
    options = {"headers": {"Accept-Encoding": "gzip"}, "auto_decompress": False}

    def ask():
        return gateway.get("/studies/1.2.3/metadata", accept, **options)

    replies = [await ask(), *await asyncio.gather(*(ask() for _ in range(6)))]

    assert len({(reply.headers["ETag"], reply.body) for reply in replies}) == 1
