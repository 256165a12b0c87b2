"""JPEG 2000 at a reduced resolution, and with a structure that would exhaust memory."""

import io
import struct

import numpy as np
import PIL.Image
import pytest

from gateway.dicom.pixels import codecs
from gateway.dicom.syntaxes import HTJ2K_LOSSLESS, JPEG_2000_LOSSLESS
from gateway.errors import Damaged
from tests.dicom.pixels.codecs.frames import describe, noise

COD, SOT = b"\xff\x52", b"\xff\x90"


def written(samples, **options):
    file = io.BytesIO()
    PIL.Image.fromarray(samples.squeeze()).save(file, "JPEG2000", no_jp2=True, **options)
    return file.getvalue()


@pytest.mark.parametrize("photometric", ["MONOCHROME2", "RGB"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"irreversible": True},
        {"tile_size": (64, 64)},
        {"progression": "RLCP", "quality_layers": [20, 5, 1]},
        {"progression": "RPCL", "precinct_size": (64, 64), "plt": True},
    ],
)
def test_a_reduced_frame_is_what_openjpeg_gives_when_asked_for_one(photometric, options):
    image = describe(photometric, 8, rows=131, columns=203)
    stream = written(noise(image), **options)
    expected = PIL.Image.open(io.BytesIO(stream))
    expected.reduce = 2
    expected.load()

    frame, reduced = codecs.decode_reduced(stream, JPEG_2000_LOSSLESS, image, 2)

    assert (reduced.rows, reduced.columns, frame) == (33, 51, expected.tobytes())


@pytest.mark.parametrize("syntax", [JPEG_2000_LOSSLESS, HTJ2K_LOSSLESS])
@pytest.mark.parametrize("signed", [False, True])
def test_a_reduced_frame_keeps_its_values(syntax, signed):
    image = describe(rows=129, columns=65, bits_stored=12, signed=signed)
    samples = np.full((129, 65), -900 if signed else 3000, "<i2")
    stream = codecs.encode(samples.tobytes(), syntax, image)

    assert codecs.decode_reduced(stream, syntax, image, 3)[0] == samples[::8, ::8].tobytes()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"quality_layers": [20, 1]}),
        ({}, {"progression": "CPRL", "precinct_size": (32, 32)}),
        ({}, {"tile_size": (33, 33)}),
        ({"photometric": "PALETTE COLOR"}, {}),
        ({"signed": True}, {}),
        ({"bits_stored": 4}, {}),
    ],
)
def test_a_frame_that_cannot_be_reduced_is_decoded_whole(changes, options):
    stream = written(noise(describe(bits=8, rows=99, columns=99)), **options)
    image = describe(bits=8, rows=99, columns=99, **changes)

    reduced = codecs.decode_reduced(stream, JPEG_2000_LOSSLESS, image, 2)

    assert reduced == (codecs.decode(stream, JPEG_2000_LOSSLESS, image), image)


def segment(marker, body):
    return marker + struct.pack(">H", len(body) + 2) + body


@pytest.mark.parametrize("place", ["COD", "COC", "tile"])
@pytest.mark.parametrize(("blocks", "last_precinct"), [(4, 0x22), (4, 0x11), (0, 0xFF)])
def test_a_division_that_would_exhaust_memory_is_refused(place, blocks, last_precinct):
    image = describe(bits=8, rows=1024, columns=1024)
    stream = written(np.zeros((1024, 1024), "u1"))
    at, tile = stream.index(COD), stream.index(SOT)
    style = bytes([5, blocks, blocks, 0, 1, *[0xFF] * 5, last_precinct])
    cod = segment(COD, b"\1\0\0\1\0" + style)
    if place == "COD":
        stream = stream[:at] + cod + stream[at + 14 :]
    elif place == "COC":
        stream = stream[:tile] + segment(b"\xff\x53", b"\0\1" + style) + stream[tile:]
    else:
        stream = stream[: tile + 6] + bytes(4) + b"\0\1" + cod + stream[tile + 12 :]

    with pytest.raises(Damaged, match="too many tiles, precincts or code-blocks"):
        codecs.decode(stream, JPEG_2000_LOSSLESS, image)


def test_tiles_that_would_exhaust_memory_are_refused():
    stream = written(np.zeros((256, 256), "u1"), tile_size=(4, 4), num_resolutions=1)

    with pytest.raises(Damaged, match="too many tiles"):
        codecs.decode(stream, JPEG_2000_LOSSLESS, describe(bits=8, rows=256, columns=256))
