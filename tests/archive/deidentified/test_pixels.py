"""Pixels come through the view unchanged, but for what may hide in them."""

import zipfile
from io import BytesIO

import imagecodecs
import numpy as np
import PIL.Image
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from pydicom.encaps import generate_frames

from gateway.archive.deidentified.virtual_file import Page, VirtualFile
from gateway.dicom.deidentify.overlays import Mask
from gateway.dicom.deidentify.rewrite import Copy
from gateway.dicom.parse.reader import read_up_to
from tests.support.deidentified import ct, fetched, view_path
from tests.support.gateway import OCTETS, multipart
from tests.support.instances import encapsulated, example, fake_jpeg, item, noise, read, to_bytes
from tests.support.markers import segment
from tests.support.oracle import explicit

CT = {"SOPClassUID": uid.CTImageStorage}
PICTURE = np.random.default_rng(0).integers(0, 256, (16, 16), dtype=np.uint8)


async def test_frames_ranges_zips_and_pictures_are_those_of_the_original(serve_view):
    array, original = noise(frames=3, rows=300, columns=300, bits=8)
    original.update(CT)
    gateway, path = await serve_view(original), view_path(original)

    whole = await gateway.get(path, "application/dicom")

    assert read(whole.body).PixelData == array.tobytes()
    assert int(whole.headers["Content-Length"]) == len(whole.body)
    for first, last in ((0, 9), (200, 100_000), (len(whole.body) - 5, len(whole.body) - 1)):
        headers = {"Range": f"bytes={first}-{last}", "If-Range": whole.headers["ETag"]}
        part = await gateway.get(path, "application/dicom", headers=headers)
        assert (part.status, part.body) == (206, whole.body[first : last + 1])
    frames = await gateway.get(f"{path}/frames/3,1", OCTETS)
    assert frames.bodies == [array[2].tobytes(), array[0].tobytes()]
    bulk = await gateway.get((await gateway.metadata(path))["7FE00010"]["BulkDataURI"], OCTETS)
    assert bulk.bodies == [array.tobytes()]
    packed = await gateway.get(view_path(original, "studies"), "application/zip")
    with zipfile.ZipFile(BytesIO(packed.body)) as entries:
        assert list(map(entries.read, entries.namelist())) == [whole.body]
    picture = await gateway.get(f"{path}/frames/2/rendered?window=128,256,linear", "image/png")
    assert np.array_equal(PIL.Image.open(BytesIO(picture.body)), array[1, ..., 0])


@pytest.mark.parametrize(
    "name",
    ["MR_small_implicit.dcm", "MR_small_bigendian.dcm", "MR_small_RLE.dcm", "image_dfl.dcm"],
)
async def test_each_encoding_keeps_its_pixels(folder_view, name):
    original = read(example(name))
    gateway = await folder_view(example(name), allow=[str(original.SOPClassUID)])

    ds = await fetched(gateway, original)

    assert np.array_equal(ds.pixel_array, original.pixel_array)


def _jpeg_ls():
    stream = imagecodecs.jpegls_encode(PICTURE)
    return stream[:2] + segment(0xFE, b"SECRET") + stream[2:]


def _jpeg():
    stream = imagecodecs.jpeg8_encode(PICTURE, lossless=True, predictor=1)
    return stream[:2] + segment(0xED, b"SECRET") + stream[2:]


def _jp2():
    stream, box = imagecodecs.jpeg2k_encode(PICTURE, codecformat="JP2"), b"\0\0\0\x0exml SECRET"
    at = stream.index(b"jp2c") - 4
    return stream[:at] + box + stream[at:]


def _comment_in_tile():
    stream = imagecodecs.jpeg2k_encode(PICTURE, codecformat="J2K")
    at, comment = stream.index(b"\xff\x90"), segment(0x64, b"\0\1SECRET")
    length = (int.from_bytes(stream[at + 6 : at + 10]) + len(comment)).to_bytes(4)
    return stream[: at + 6] + length + stream[at + 10 : at + 12] + comment + stream[at + 12 :]


def _jpeg_xl():
    stream = imagecodecs.jpegxl_encode(PICTURE, lossless=True, usecontainer=True)
    at = stream.index(b"jxlc" if b"jxlc" in stream else b"jxlp") - 4
    return stream[:at] + b"\0\0\0\x0eExifSECRET" + stream[at:]


@pytest.mark.parametrize(
    ("make", "syntax", "decode"),
    [
        (_jpeg, uid.JPEGLosslessSV1, imagecodecs.jpeg8_decode),
        (_jpeg_ls, uid.JPEGLSLossless, imagecodecs.jpegls_decode),
        (_jp2, uid.JPEG2000Lossless, imagecodecs.jpeg2k_decode),
        (_comment_in_tile, uid.JPEG2000Lossless, imagecodecs.jpeg2k_decode),
        (_jpeg_xl, uid.UID("1.2.840.10008.1.2.4.110"), imagecodecs.jpegxl_decode),
    ],
)
async def test_a_compressed_frame_loses_its_comments_and_no_pixel(
    folder_view, make, syntax, decode
):
    original = encapsulated(
        [make()] * 2, uid.JPEGLSLossless, fragments=5, rows=16, columns=16, **CT
    )

    ds = await fetched(await folder_view(with_syntax(original, syntax)), original)

    assert b"SECRET" not in ds.PixelData
    frames = [decode(frame) for frame in generate_frames(ds.PixelData, number_of_frames=2)]
    assert np.array_equal(frames, [PICTURE] * 2)


def with_syntax(ds, syntax):
    """The file of an instance in a compressed syntax, which pydicom need not know."""
    data, stated = to_bytes(ds), ds.file_meta.TransferSyntaxUID
    old, new = (
        explicit(0x00020010, "UI", (u + "\0" * (len(u) % 2)).encode()) for u in (stated, syntax)
    )
    length = int.from_bytes(data[140:144], "little") + len(new) - len(old)
    return data[:140] + length.to_bytes(4, "little") + data[144:].replace(old, new)


async def test_an_instance_whose_plan_has_many_pages_is_read_in_any_order(serve_view):
    streams = [
        b"\xff\xd8" + segment(0xFE, b"SECRET") + segment(0xDB, number.to_bytes(2)) + b"\xff\xd9"
        for number in range(700)
    ]
    groups = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, n])]) for n in range(1200)
    ]
    original = encapsulated(streams, PerFrameFunctionalGroupsSequence=groups, **CT)
    gateway = await serve_view(original)

    reply = await gateway.get(f"{view_path(original)}/frames/700,1,350", multipart("image/jpeg"))

    cleaned = [stream[:2] + stream[12:] for stream in streams]
    assert reply.bodies == [cleaned[699], cleaned[0], cleaned[349]]
    ds = await fetched(gateway, original)
    assert list(generate_frames(ds.PixelData, number_of_frames=700)) == cleaned
    assert list(ds.PerFrameFunctionalGroupsSequence) == groups


def with_embedded_overlay(original, bit):
    for element, value in ((0x0010, 2), (0x0011, 2), (0x0100, 16), (0x0102, bit)):
        original.add_new(0x60000000 | element, "US", value)
    return original


@pytest.mark.parametrize(
    ("signed", "stored", "served"),
    [
        (0, [0x8001, 0x0FFF, 0x8FFF, 0], [1, 0x0FFF, 0x0FFF, 0]),
        (1, [0x8001, 0x7FFF, 0xF800, 0], [1, 0xFFFF, 0xF800, 0]),
    ],
)
async def test_an_embedded_overlay_is_cleared(folder_view, signed, stored, served):
    pixels = np.array(stored, "<u2").tobytes()
    original = ct(pixels, bits=16, BitsStored=12, HighBit=11, PixelRepresentation=signed)

    ds = await fetched(await folder_view(with_embedded_overlay(original, 15)), original)

    assert np.frombuffer(ds.PixelData, "<u2").tolist() == served


@pytest.mark.parametrize(
    "original",
    [
        with_embedded_overlay(ct(bytes(8), bits=16), 15),
        ct(bytes(8)),
        ct(PhotometricInterpretation="MONOCHROME1!"),
        encapsulated([b"no JPEG!"], **CT),
        encapsulated([fake_jpeg(255)], **CT),
    ],
    ids=[
        "overlay among the stored bits",
        "undeclared frame",
        "invalid colours",
        "no markers",
        "segment past the end",
    ],
)
async def test_pixels_that_cannot_be_cleaned_are_withheld(folder_view, original):
    gateway = await folder_view(original)

    reply = await gateway.get(view_path(original))

    assert reply.status == 404
    assert "withheld" in reply.detail
    assert (await gateway.get("/studies")).status == 204


class _Original:
    async def read(self, offset, length):
        return bytes(range(40))[offset : offset + min(length, 3)]


@given(st.integers(0, 30), st.integers(0, 30))
async def test_any_range_of_a_virtual_file_is_that_of_the_whole(offset, length):
    pieces = [b"abc", Copy(2, 8, 4), Copy(20, 6, 2, Mask(2, 0, 7, signed=False)), Copy(30, 5)]
    whole = b"abc" + bytes([5, 4, 3, 2, 9, 8, 7, 6, 21, 0, 23, 0, 25, 0, 30, 31, 32, 33, 34])

    file = VirtualFile(_Original(), len(whole), Page(0, pieces), None)

    assert await read_up_to(file, offset, length) == whole[offset : offset + length]
