"""STOW-RS of metadata whose pixels come under their own media type."""

import json
import struct

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate_extended, generate_frames

from tests.payload.syntaxes import ENCAPSULATED_UNCOMPRESSED
from tests.support import oracle
from tests.support.gateway import AS_STORED, multipart
from tests.support.instances import encapsulated, fake_jpeg, image, item, noise, path_of, read, rle

JSON = "application/dicom+json"
A, B, C = map(fake_jpeg, (1, 2, 3))
GREY = np.arange(64, dtype="u1").reshape(8, 8)


def metadata(ds, **more):
    model = ds.to_json_dict() | {"7FE00010": {"vr": "OB", "BulkDataURI": "urn:p"}} | more
    return f"Content-Type: {JSON}", json.dumps([model]).encode()


def part(content_type, data, below=""):
    return f"Content-Type: {content_type}\r\nContent-Location: urn:p{below}", data


async def stored(gateway, ds):
    """Return the syntax and the frames of an instance, as pydicom reads them."""
    got = read((await gateway.get(path_of(ds), AS_STORED)).bodies[0])
    frames = generate_frames(got.PixelData, number_of_frames=got.get("NumberOfFrames", 1))
    return got.file_meta.TransferSyntaxUID, list(frames)


@pytest.mark.parametrize("kind", [JSON, "application/dicom+xml"])
@pytest.mark.parametrize("syntax", [None, "*", uid.JPEGLSLossless])
async def test_every_form_that_is_sent_can_be_stored(serve, serve_folder, kind, syntax):
    instances = [rle(noise(frames=3)[1])]
    if syntax != uid.JPEGLSLossless:
        instances += [
            encapsulated([A, B, C], fragments=2),
            encapsulated([A], uid.JPEGLSNearLossless),
            encapsulated([b"\0\0\0\x18ftypmp42" * 9], uid.MPEG4HP41, frames=30, table=False),
        ]
    source, sink = await serve_folder(*instances), await serve(writable=True)
    sent = await source.get("/studies/1.2.3", multipart(kind, syntax))

    headers = {"Content-Type": sent.headers["Content-Type"]}
    reply = await sink.get("/studies", method="POST", data=sent.body, headers=headers)

    assert reply.status == 200, reply.body
    for ds in instances:
        url = f"{path_of(ds)}/pixeldata"
        before, after = (await source.get(url)).parts, (await sink.get(url)).parts
        assert [(p.headers["Content-Type"], p.body) for p in after] == [
            (p.headers["Content-Type"], p.body) for p in before
        ]
        got = read((await sink.get(path_of(ds))).bodies[0])
        assert oracle.plain(got) | {0x7FE00010: b""} == oracle.plain(ds) | {0x7FE00010: b""}


@pytest.mark.parametrize(
    "parts",
    [
        [(B, "/frames/2"), (A + b"\0", "/frames/1"), (C, "/frames/3")],
        [(A + b"\0", ""), (B, ""), (C, "")],
    ],
)
async def test_frames_are_stored_in_order_and_padded(serve, parts):
    gateway, ds = await serve(writable=True), image(None, frames=3)
    jpeg = f"image/jpeg; transfer-syntax={uid.JPEGBaseline8Bit}"

    reply = await gateway.store(metadata(ds), *(part(jpeg, *each) for each in parts), kind=JSON)

    assert reply.status == 200, reply.body
    assert await stored(gateway, ds) == (uid.JPEGBaseline8Bit, [A + b"\0\0", B, C])


@pytest.mark.parametrize(
    ("media_type", "stream", "syntax"),
    [
        ("image/jpeg", imagecodecs.jpeg8_encode(GREY), uid.JPEGBaseline8Bit),
        ("image/jpeg", imagecodecs.jpeg8_encode(GREY, lossless=True, predictor=1), uid.JPEGLosslessSV1),
        ("image/jpeg", imagecodecs.jpeg8_encode(GREY, lossless=True, predictor=4), uid.JPEGLossless),
        ("image/jls", imagecodecs.jpegls_encode(GREY, level=0), uid.JPEGLSLossless),
        ("image/x-jls", imagecodecs.jpegls_encode(GREY, level=2), uid.JPEGLSNearLossless),
        ("image/jp2", imagecodecs.jpeg2k_encode(GREY, codecformat="j2k", reversible=True), uid.JPEG2000Lossless),
        ("image/jp2", imagecodecs.jpeg2k_encode(GREY, 30, codecformat="j2k", reversible=False), uid.JPEG2000),
        ("video/mp4", b"\0\0\0\x18ftypmp42", uid.MPEG4HP41),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
async def test_a_part_that_names_no_syntax_gets_the_one_that_is_true_of_it(
    serve_folder, media_type, stream, syntax
):
    gateway, ds = await serve_folder(writable=True), image(None, rows=8, columns=8)

    reply = await gateway.store(metadata(ds), part(media_type, bytes(stream)), kind=JSON)

    assert reply.status == 200, reply.body
    assert await stored(gateway, ds) == (syntax, [stream + bytes(len(stream) % 2)])


async def test_the_metadata_may_name_the_syntax(serve_folder):
    gateway, ds = await serve_folder(writable=True), image(None)
    named = {"00020010": {"vr": "UI", "Value": [uid.JPEGExtended12Bit]}}

    await gateway.store(metadata(ds, **named), part("image/jpeg", A), kind=JSON)

    assert await stored(gateway, ds) == (uid.JPEGExtended12Bit, [A])


async def test_an_extended_offset_table_is_made_true(serve_folder):
    gateway = await serve_folder(writable=True)
    stale = struct.pack("<2Q", 0, 2)
    ds = image(None, frames=2, ExtendedOffsetTable=stale, ExtendedOffsetTableLengths=stale)
    jpeg = f"image/jpeg; transfer-syntax={uid.JPEGBaseline8Bit}"

    await gateway.store(metadata(ds), part(jpeg, A), part(jpeg, B), kind=JSON)

    got = read((await gateway.get(path_of(ds), AS_STORED)).bodies[0])
    tables = got.ExtendedOffsetTable, got.ExtendedOffsetTableLengths
    assert (got.PixelData, *tables) == encapsulate_extended([A, B])


async def test_unwrapped_encapsulated_uncompressed_pixels_are_stored_as_native(serve_folder):
    gateway, ds = await serve_folder(writable=True), image(None)
    label = f"application/octet-stream; transfer-syntax={ENCAPSULATED_UNCOMPRESSED}"

    await gateway.store(metadata(ds), part(label, b"abcd"), kind=JSON)

    assert read((await gateway.get(path_of(ds), AS_STORED)).bodies[0]).PixelData == b"abcd"


BASELINE = f"image/jpeg; transfer-syntax={uid.JPEGBaseline8Bit}"
EXTENDED = f"image/jpeg; transfer-syntax={uid.JPEGExtended12Bit}"


@pytest.mark.parametrize(
    ("attributes", "parts", "cause"),
    [
        ({"frames": 3}, [part(BASELINE, A, "/frames/1"), part(BASELINE, B, "/frames/2")], "needs 3"),
        ({"frames": 2}, [part(BASELINE, A, "/frames/1"), part(BASELINE, C, "/frames/3")], "missing or repeated"),
        ({"frames": 2}, [part(BASELINE, A, "/frames/1"), part(BASELINE, B, "/frames/1")], "missing or repeated"),
        ({"frames": 2}, [part(BASELINE, A), part(EXTENDED, B)], "more than one transfer syntax"),
        ({}, [part(BASELINE, A), part(BASELINE, B)], "needs 1"),
        ({}, [part(BASELINE, b"\x89PNG\r\n")], "holds something else"),
        ({}, [part("video/mp4", b"")], "holds something else"),
        ({}, [part("image/jpeg", A)], "Name its transfer-syntax"),
        ({}, [part(f"image/jls; transfer-syntax={uid.JPEGBaseline8Bit}", A)], "doesn't have"),
        ({}, [part("image/png", b"\x89PNG\r\n")], "must be sent as"),
        ({}, [part(f"application/octet-stream; transfer-syntax={uid.JPEGBaseline8Bit}", A)], "item tags"),
        ({"Rows": None}, [part(BASELINE, A)], "lacks Rows"),
    ],
)  # fmt: skip
async def test_frames_that_do_not_fit_their_metadata_are_refused(
    serve_folder, attributes, parts, cause
):
    gateway = await serve_folder(writable=True)

    reply = await gateway.store(metadata(image(None, **attributes)), *parts, kind=JSON)

    assert (reply.status, (await gateway.get("/studies")).status) == (409, 204)
    assert cause in reply.body.decode()


@pytest.mark.parametrize("pixels", [{"BulkDataURI": "urn:p"}, {"InlineBinary": "YWJjZA=="}])
async def test_a_compressed_icon_beside_uncompressed_pixels_is_refused(serve_folder, pixels):
    gateway = await serve_folder(writable=True)
    icon = item(Rows=2, Columns=2, BitsAllocated=8).to_json_dict()
    icon["7FE00010"] = {"vr": "OB", "BulkDataURI": "urn:p/icon"}
    more = {"00880200": {"vr": "SQ", "Value": [icon]}, "7FE00010": {"vr": "OB"} | pixels}
    parts = part(BASELINE, A, "/icon"), part("application/octet-stream", b"abcd")

    reply = await gateway.store(metadata(image(None), **more), *parts, kind=JSON)

    assert (reply.status, (await gateway.get("/studies")).status) == (409, 204)
    assert "Send the icon uncompressed" in reply.body.decode()
