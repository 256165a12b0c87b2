"""Streams as real writers make them decode to the right pixels."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import PIL.Image
import pydicom
import pytest
from pydicom.data import get_testdata_file
from pydicom.encaps import get_frame

from gateway.dicom.pixels import codecs
from gateway.dicom.syntaxes import (
    DEFLATED_FRAMES,
    ENCAPSULATED_UNCOMPRESSED,
    EXPLICIT,
    IMPLICIT,
    JPEG_2000_LOSSLESS,
    JPEG_BASELINE,
    JPEG_LS_LOSSLESS,
    RLE,
)
from gateway.errors import NotAcceptable
from tests.dicom.pixels.codecs.frames import describe, frame_of, image_of, noise

JPEG_EXTENDED, JPEG_PROGRESSIVE, JPEG_LOSSLESS, JPEG_XL, RECOMPRESSED = (
    f"{IMPLICIT}.4.{number}" for number in (51, 55, 70, 110, 111)
)
ORANGE, ORANGE_YBR = (200, 100, 50), (124, 86, 182)


def shipped(name):
    return pydicom.dcmread(get_testdata_file(name, download=False))


def decoded(dataset):
    stream = get_frame(dataset.PixelData, 0, number_of_frames=dataset.get("NumberOfFrames", 1))
    return codecs.decode(stream, dataset.file_meta.TransferSyntaxUID, image_of(dataset))


def flat(colour):
    return np.full((24, 40, 3), colour, np.uint8)


def pillow_jpeg(samples, **options):
    file = io.BytesIO()
    PIL.Image.fromarray(samples).save(file, "JPEG", quality=100, **options)
    return file.getvalue()


def unmarked_jpeg(samples):
    """Samples coded as they are, with no marker or component name that tells their colours."""
    stream = imagecodecs.jpeg8_encode(
        samples, 100, colorspace="YCBCR", outcolorspace="YCBCR", subsampling="444"
    )
    return stream[:2] + stream[stream.index(b"\xff\xdb") :]


def distance(frame, samples):
    return np.abs(np.frombuffer(frame, samples.dtype).astype(int) - samples.ravel()).max()


def rle_stream(segment):
    return struct.pack("<16I", 1, 64, *[0] * 14) + segment


@pytest.mark.parametrize("coding", ["RLE", "jpeg_ls_lossless", "jp2klossless"])
def test_other_writers_streams_equal_their_original(coding):
    assert decoded(shipped(f"MR_small_{coding}.dcm")) == shipped("MR_small.dcm").PixelData


@pytest.mark.parametrize(
    "name", ["SC_rgb_rle_32bit.dcm", "rtdose_rle_1frame.dcm", "J2K_pixelrep_mismatch.dcm"]
)
def test_unusual_cells_agree_with_pydicom(name):
    dataset = shipped(name)

    assert decoded(dataset) == dataset.pixel_array.tobytes()


def test_jpeg_ls_interleave_modes_give_the_same_pixels():
    by_line, by_sample = (shipped(f"SC_rgb_jls_lossy_{mode}.dcm") for mode in ("line", "sample"))

    assert distance(decoded(by_line), np.frombuffer(decoded(by_sample), np.uint8)) <= 4


@pytest.mark.parametrize("planar", [False, True])
def test_jpeg_ls_with_a_scan_for_each_component(planar):
    image = describe("RGB", 8, planar=planar)
    samples = noise(image)
    stream = b"\xff\xd8\xff\xf7" + struct.pack(">HBHHB", 17, 8, image.rows, image.columns, 3)
    stream += bytes([1, 0x11, 0, 2, 0x11, 0, 3, 0x11, 0])
    for plane in range(3):
        grey = imagecodecs.jpegls_encode(samples[..., plane].copy(), out=9999)
        scan = grey[grey.index(b"\xff\xda") : -2]
        stream += scan[:5] + bytes([plane + 1]) + scan[6:]

    assert codecs.decode(stream + b"\xff\xd9", JPEG_LS_LOSSLESS, image) == frame_of(samples, image)


@pytest.mark.parametrize("label", ["RGB", "YBR_FULL", "YBR_FULL_422"])
@pytest.mark.parametrize("options", [{}, {"subsampling": 1}, {"keep_rgb": True}])
def test_jpeg_colour_is_as_labelled_whatever_the_stream_holds(label, options):
    frame = codecs.decode(pillow_jpeg(flat(ORANGE), **options), JPEG_BASELINE, describe(label, 8))

    assert distance(frame, flat(ORANGE_YBR if label == "YBR_FULL" else ORANGE)) <= 1


@pytest.mark.parametrize(("label", "held"), [("RGB", ORANGE), ("YBR_FULL_422", ORANGE_YBR)])
def test_the_label_rules_when_a_jpeg_is_silent_on_colour(label, held):
    frame = codecs.decode(unmarked_jpeg(flat(held)), JPEG_BASELINE, describe(label, 8))

    assert distance(frame, flat(ORANGE)) <= 1


@pytest.mark.parametrize(
    "options",
    [
        {"progressive": True},
        {"restart_marker_blocks": 1},
        {"progressive": True, "restart_marker_blocks": 2},
    ],
)
def test_progressive_scans_and_restart_intervals(options):
    image = describe("YBR_FULL_422", 8)
    samples = noise(image)

    frame = codecs.decode(pillow_jpeg(samples, **options), JPEG_PROGRESSIVE, image)

    assert frame == codecs.decode(pillow_jpeg(samples), JPEG_BASELINE, image)


def test_wrong_scan_parameters_are_mended():
    assert decoded(shipped("JPEG-lossy.dcm")) == decoded(shipped("JPGExtended.dcm"))


def test_lossless_jpeg_gets_its_sign_extended():
    image = describe(bits_stored=12, signed=True)
    samples = noise(image)
    stream = imagecodecs.jpeg8_encode(samples.view("<u2") & 0xFFF, lossless=True, bitspersample=12)

    assert codecs.decode(stream + b"\0", JPEG_LOSSLESS, image) == samples.tobytes()


def test_a_narrow_stream_fills_wide_cells():
    samples = noise(describe(bits=8))
    stream = imagecodecs.jpegls_encode(samples, out=9999)

    assert codecs.decode(stream, JPEG_LS_LOSSLESS, describe()) == samples.astype("<u2").tobytes()


def test_lossy_overshoot_does_not_wrap_around():
    stream = imagecodecs.jpeg8_encode(np.full((24, 40), 1030, np.uint16), 100, bitspersample=12)

    frame = codecs.decode(stream, JPEG_EXTENDED, describe(bits_stored=10))

    assert set(np.frombuffer(frame, "<u2")) == {1023}


@pytest.mark.parametrize("label", ["RGB", "YBR_RCT"])
def test_a_jp2_wrapper_is_taken_off(label):
    image = describe(label, 8)
    samples = noise(image)
    stream = imagecodecs.jpeg2k_encode(samples, codecformat="jp2", reversible=True)

    assert codecs.decode(stream + b"\0", JPEG_2000_LOSSLESS, image) == samples.tobytes()


@pytest.mark.parametrize("label", ["YBR_ICT", "YBR_FULL_422"])
def test_subsampled_jpeg_2000_comes_as_rgb(label):
    # Orange as 4:2:2 YCbCr, from opj_compress: no Python binding can write this.
    stream = bytes.fromhex(
        "ff4fff51002f000000000004000000040000000000000000000000040000000400000000000000000003"
        "070101070201070201ff52000c00000001000004040001ff5c00044040ff90000a00000000002a0001ff"
        "93c0f8441150497fc7d40e115009e001b341c7d41013ff63e61f06057fffd9"
    )

    frame = codecs.decode(stream, JPEG_2000_LOSSLESS, describe(label, 8, rows=4, columns=4))

    assert distance(frame, flat(ORANGE)[:4, :4]) <= 1


@pytest.mark.parametrize("container", [False, True])
@pytest.mark.parametrize(
    "image",
    [describe(), describe(bits_stored=12, rows=33), describe("RGB", 8, rows=30), describe(bits=1)],
)
def test_jpeg_xl(image, container):
    samples = noise(image)
    stream = imagecodecs.jpegxl_encode(
        samples.squeeze(), lossless=True, bitspersample=image.bits_stored, usecontainer=container
    )

    assert codecs.decode(stream + b"\0", JPEG_XL, image) == frame_of(samples, image)


def test_recompressed_jpeg_gives_the_pixels_of_its_original():
    image = describe("YBR_FULL_422", 8)
    original = pillow_jpeg(noise(image), subsampling=1)

    frame = codecs.decode(imagecodecs.jpegxl_encode_jpeg(original) + b"\0", RECOMPRESSED, image)

    assert frame == codecs.decode(original, JPEG_BASELINE, image)


@pytest.mark.parametrize("segment", [b"\xfe\x07", b"\xfd\x07", b"\xfe\x07\0", b"\xfe\x07\x55"])
def test_rle_padding_is_dropped(segment):
    image = describe(bits=8, rows=1, columns=3)

    assert codecs.decode(rle_stream(segment), RLE, image) == b"\x07" * 3


@pytest.mark.parametrize("segment", [b"\xf8\x01", b"\x01\xff\x01"])
def test_rle_single_bits_may_be_packed_or_not(segment):
    image = describe(bits=1, rows=3, columns=3)

    assert codecs.decode(rle_stream(segment), RLE, image) == b"\xff\x01"


@pytest.mark.parametrize(
    "image", [describe(bits=1, rows=3, columns=7), describe("RGB", 8, planar=True)]
)
def test_deflated_and_uncompressed_frames(image):
    frame = frame_of(noise(image), image)
    deflated = zlib.compress(frame, wbits=-15)

    assert codecs.decode(deflated + b"\0", DEFLATED_FRAMES, image) == frame
    assert codecs.decode(frame + bytes(len(frame) % 2), ENCAPSULATED_UNCOMPRESSED, image) == frame


@pytest.mark.parametrize(
    ("syntax", "image"),
    [
        (EXPLICIT, describe()),
        (f"{IMPLICIT}.4.102", describe("YBR_PARTIAL_420", 8)),
        (f"{IMPLICIT}.4.52", describe()),
        ("1.2.3", describe()),
        (RLE, describe(rows=0)),
        (RLE, describe(samples=3)),
        (RLE, describe(bits_stored=17)),
        (RLE, describe("YBR_RCT", 8)),
        (JPEG_BASELINE, describe(bits=32)),
    ],
)
def test_what_cannot_be_decoded_is_known_beforehand(syntax, image):
    assert not codecs.can_decode(syntax, image)
    with pytest.raises(NotAcceptable):
        codecs.decode(b"", syntax, image)
