"""A stream that lacks data, or contradicts its attributes, never yields pixels."""

import io
import random
import re
import zlib

import imagecodecs
import PIL.Image
import pytest
from msgspec.structs import replace

from gateway.dicom.pixels import codecs
from gateway.dicom.syntaxes import (
    DEFLATED_FRAMES,
    HTJ2K_LOSSLESS,
    IMPLICIT,
    JPEG_2000_LOSSLESS,
    JPEG_BASELINE,
    JPEG_LS_LOSSLESS,
    RLE,
)
from gateway.errors import Damaged
from tests.dicom.pixels.codecs.frames import describe, noise

IMAGE = describe(bits=8)
SAMPLES = noise(IMAGE).squeeze()
END = b"\xff\xd9"


def pillow(kind, **options):
    file = io.BytesIO()
    PIL.Image.fromarray(SAMPLES).save(file, kind, **options)
    return file.getvalue()


STREAMS = {
    "baseline": (JPEG_BASELINE, pillow("JPEG")),
    "restarts": (JPEG_BASELINE, pillow("JPEG", restart_marker_blocks=1)),
    "progressive": (f"{IMPLICIT}.4.55", pillow("JPEG", progressive=True)),
    "lossless": (f"{IMPLICIT}.4.70", imagecodecs.jpeg8_encode(SAMPLES, lossless=True)),
    "tiles": (JPEG_2000_LOSSLESS, pillow("JPEG2000", no_jp2=True, tile_size=(16, 16))),
    "xl": (f"{IMPLICIT}.4.110", imagecodecs.jpegxl_encode(SAMPLES, lossless=True)),
    "recompressed": (f"{IMPLICIT}.4.111", imagecodecs.jpegxl_encode_jpeg(pillow("JPEG"))),
    "deflate": (DEFLATED_FRAMES, zlib.compress(SAMPLES.tobytes(), wbits=-15)),
    **{
        name: (syntax, codecs.encode(SAMPLES.tobytes(), syntax, IMAGE))
        for name, syntax in [
            ("ls", JPEG_LS_LOSSLESS),
            ("2000", JPEG_2000_LOSSLESS),
            ("ht", HTJ2K_LOSSLESS),
            ("rle", RLE),
        ]
    },
}


def outcome(stream, syntax, image=IMAGE):
    try:
        return codecs.decode(stream, syntax, image)
    except Damaged:
        return None


@pytest.mark.parametrize("name", STREAMS)
def test_a_cut_stream_never_gives_other_pixels(name):
    syntax, stream = STREAMS[name]
    whole = codecs.decode(stream, syntax, IMAGE)

    wrong = [n for n in range(len(stream)) if outcome(stream[:n], syntax) not in (None, whole)]

    assert wrong == []


@pytest.mark.parametrize(
    "name", ["baseline", "restarts", "progressive", "lossless", "tiles", "2000", "ht"]
)
def test_an_end_marker_does_not_hide_a_cut(name):
    syntax, stream = STREAMS[name]
    whole = codecs.decode(stream, syntax, IMAGE)

    cuts = range(len(stream))
    wrong = [n for n in cuts if outcome(stream[:n] + END, syntax) not in (None, whole)]

    assert wrong == []


def test_a_lost_restart_interval_is_noticed():
    syntax, stream = STREAMS["restarts"]
    first, second = (found.start() for found in re.finditer(b"\xff[\xd2\xd3]", stream[:-250]))

    assert len(outcome(stream, syntax)) == IMAGE.frame_bytes
    assert outcome(stream[:first] + stream[second:], syntax) is None


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize(
    "change", [{"rows": 23}, {"columns": 41}, {"samples": 3, "photometric": "RGB"}]
)
def test_a_stream_of_another_size_is_damaged(name, change):
    syntax, stream = STREAMS[name]

    assert len(outcome(stream, syntax)) == IMAGE.frame_bytes
    assert outcome(stream, syntax, replace(IMAGE, **change)) is None


@pytest.mark.parametrize("name", STREAMS)
def test_corruption_gives_our_error_or_a_frame_of_the_right_size(name):
    syntax, stream = STREAMS[name]
    chance, sizes = random.Random(name), set()
    for _ in range(150):
        corrupt = bytearray(stream)
        corrupt[chance.randrange(chance.choice([200, len(stream)]))] = chance.randrange(256)

        frame = outcome(bytes(corrupt), syntax)

        sizes.add(None if frame is None else len(frame))

    assert sizes == {None, IMAGE.frame_bytes}


def test_samples_wider_than_their_cells_are_damaged():
    stream = imagecodecs.jpegls_encode(noise(describe()), out=9999)

    with pytest.raises(Damaged, match="wider than Bits Allocated"):
        codecs.decode(stream, JPEG_LS_LOSSLESS, IMAGE)


@pytest.mark.parametrize(("label", "transform"), [("YBR_ICT", False), ("YBR_FULL", True)])
def test_colours_that_would_be_a_guess_are_refused(label, transform):
    image = describe(label, 8)
    stream = imagecodecs.jpeg2k_encode(noise(image), codecformat="j2k", mct=transform)

    with pytest.raises(Damaged, match="colours are unknown"):
        codecs.decode(stream, JPEG_2000_LOSSLESS, image)


def test_a_frame_past_the_limit_is_refused_unread():
    huge = describe(rows=65535, columns=65535)

    assert not codecs.can_decode(RLE, huge)
    with pytest.raises(Damaged, match="would decode to over"):
        codecs.decode(b"", RLE, huge)
