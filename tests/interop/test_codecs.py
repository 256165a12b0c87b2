"""DCMTK and GDCM read what we encode, and we read what they encode."""

import pydicom
import pytest
from pydicom.encaps import encapsulate, get_frame

from gateway.dicom.pixels import codecs
from gateway.dicom.syntaxes import HTJ2K_LOSSLESS, JPEG_2000_LOSSLESS, JPEG_LS_LOSSLESS, RLE
from tests.dicom.pixels.codecs.frames import describe, frame_of, image_of, noise
from tests.dicom.pixels.codecs.programs import run, write_instance

IMAGES = {
    "grey 8": describe(bits=8, rows=33, columns=47),
    "grey 12": describe(bits_stored=12),
    "signed 12": describe(bits_stored=12, signed=True),
    "signed 16": describe(signed=True),
    "rgb": describe("RGB", 8),
    "rgb planar": describe("RGB", 8, planar=True),
    "rgb 16": describe("RGB", 16),
    "ybr": describe("YBR_FULL", 8),
}


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.parametrize(
    ("syntax", "command"),
    [
        (JPEG_LS_LOSSLESS, "dcmdjpls"),
        (JPEG_LS_LOSSLESS, "gdcmconv --raw"),
        (RLE, "dcmdrle"),
        (JPEG_2000_LOSSLESS, "gdcmconv --raw"),
        # GDCM's JPEG 2000 decoder reads high-throughput blocks, though older releases
        # don't know their transfer syntax.
        (HTJ2K_LOSSLESS, "gdcmconv --raw"),
    ],
)
def test_they_decode_what_we_encode(tmp_path, syntax, command, name):
    image = IMAGES[name]
    samples = noise(image)
    stream = codecs.encode(frame_of(samples, image), syntax, image)
    label = JPEG_2000_LOSSLESS if syntax == HTJ2K_LOSSLESS else syntax
    write_instance(
        tmp_path / "in", encapsulate([stream]), codecs.encoded_image(syntax, image), label
    )

    run(*command.split(), tmp_path / "in", tmp_path / "out")

    result = pydicom.dcmread(tmp_path / "out")
    assert result.PixelData[: image.frame_bytes] == frame_of(samples, image_of(result))


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.parametrize(
    "command",
    [
        "dcmcjpeg --encode-lossless-sv1",
        "dcmcjpeg --encode-lossless --selection-value 6",
        "dcmcjpls --interleave-line",
        "dcmcjpls --interleave-sample",
        "dcmcrle",
        "gdcmconv --j2k",
    ],
)
def test_we_decode_what_they_encode(tmp_path, command, name):
    image = IMAGES[name]
    samples = noise(image)
    samples[4:] = samples[4]  # Their buffers are too small for pure noise.
    write_instance(tmp_path / "in", frame_of(samples, image), image)

    run(*command.split(), tmp_path / "in", tmp_path / "out")

    result = pydicom.dcmread(tmp_path / "out")
    syntax, stored = result.file_meta.TransferSyntaxUID, image_of(result)
    decoded = codecs.decoded_image(syntax, stored)
    assert decoded.photometric == image.photometric
    assert codecs.decode(get_frame(result.PixelData, 0), syntax, stored) == frame_of(
        samples, decoded
    )
