"""What is encoded decodes to the same samples, and the attributes tell the truth about it."""

import struct

import imagecodecs
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gateway.dicom.pixels import codecs
from gateway.dicom.syntaxes import (
    EXPLICIT,
    HTJ2K_LOSSLESS,
    JPEG_2000_LOSSLESS,
    JPEG_BASELINE,
    JPEG_LS_LOSSLESS,
    RLE,
)
from gateway.errors import Damaged, NotAcceptable
from tests.dicom.pixels.codecs.frames import describe, frame_of, noise

WAVELETS = [JPEG_2000_LOSSLESS, HTJ2K_LOSSLESS]


@st.composite
def images(draw):
    photometric = draw(st.sampled_from(["MONOCHROME2", "MONOCHROME1", "RGB", "YBR_FULL"]))
    grey = photometric.startswith("MONO")
    allocated = draw(st.sampled_from([16, 8, 1] if grey else [8, 16]))
    return describe(
        photometric,
        allocated,
        rows=draw(st.integers(1, 70)),
        columns=draw(st.integers(1, 140)),
        bits_stored=allocated - draw(st.integers(0, allocated - 1)),
        signed=grey and allocated > 1 and draw(st.booleans()),
        planar=not grey and draw(st.booleans()),
    )


@pytest.mark.parametrize("syntax", codecs.ENCODABLE)
@settings(derandomize=True, deadline=None, max_examples=80)
@given(image=images(), seed=st.integers(0, 1000), extremes=st.booleans())
def test_samples_survive_a_round_trip(syntax, image, seed, extremes):
    assume(codecs.can_encode(syntax, image))
    samples = noise(image, seed, extremes=extremes)
    encoded = codecs.encoded_image(syntax, image)

    stream = codecs.encode(frame_of(samples, image), syntax, image)

    assert len(stream) % 2 == 0
    decoded = codecs.decoded_image(syntax, encoded)
    assert decoded.photometric == image.photometric
    assert codecs.decode(stream, syntax, encoded) == frame_of(samples, decoded)


@pytest.mark.parametrize("syntax", codecs.ENCODABLE)
def test_noise_that_grows_when_compressed_still_fits(syntax):
    image = describe(rows=400, columns=400)
    frame = frame_of(noise(image), image)

    assert codecs.decode(codecs.encode(frame, syntax, image), syntax, image) == frame


@pytest.mark.parametrize("syntax", WAVELETS)
@pytest.mark.parametrize(
    ("image", "depth", "transform"),
    [
        (describe(bits_stored=12), 11, 0),
        (describe(bits_stored=12, signed=True), 0x80 | 11, 0),
        (describe("RGB", 8, planar=True), 7, 1),
        (describe("YBR_FULL", 8), 7, 0),
    ],
)
def test_a_codestream_is_bare_and_agrees_with_its_attributes(syntax, image, depth, transform):
    stream = codecs.encode(frame_of(noise(image), image), syntax, image)
    encoded = codecs.encoded_image(syntax, image)

    assert stream.startswith(b"\xff\x4f\xff\x51")
    assert stream[42] == depth == encoded.signed << 7 | encoded.bits_stored - 1
    assert stream[stream.index(b"\xff\x52") + 8] == transform == (encoded.photometric == "YBR_RCT")
    assert not encoded.planar


def test_jpeg_ls_has_no_spiff_header_and_states_its_precision():
    image = describe(bits_stored=12)

    stream = codecs.encode(frame_of(noise(image), image), JPEG_LS_LOSSLESS, image)

    assert stream.startswith(b"\xff\xd8\xff\xf7")
    assert stream[6] == codecs.encoded_image(JPEG_LS_LOSSLESS, image).bits_stored


def test_rle_packs_each_row_on_its_own():
    stream = codecs.encode(b"\x07" * 8, RLE, describe(bits=8, rows=2, columns=4))

    assert stream == struct.pack("<16I", 1, 64, *[0] * 14) + b"\xfd\x07\xfd\x07"


@pytest.mark.parametrize("syntax", codecs.ENCODABLE)
def test_subsampled_chroma_is_repeated_not_converted(syntax):
    image = describe("YBR_FULL_422", 8, rows=1, columns=2)

    stream = codecs.encode(bytes([10, 20, 30, 40]), syntax, image)

    encoded = codecs.encoded_image(syntax, image)
    assert encoded.photometric == "YBR_FULL"
    assert codecs.decode(stream, syntax, encoded) == bytes([10, 30, 40, 20, 30, 40])


@pytest.mark.parametrize("syntax", [JPEG_LS_LOSSLESS, *WAVELETS])
def test_a_sign_that_was_not_extended_is_kept(syntax):
    image = describe(rows=1, columns=2, bits_stored=12, signed=True)

    stream = codecs.encode(struct.pack("<2H", 0x0FFF, 0xFFFE), syntax, image)

    frame = codecs.decode(stream, syntax, codecs.encoded_image(syntax, image))
    assert np.frombuffer(frame, "<i2").tolist() == [-1, -2]


def test_data_above_bits_stored_is_kept_or_refused():
    image = describe(rows=1, columns=2, bits_stored=12)
    frame = struct.pack("<2H", 0x8001, 2)

    assert codecs.decode(codecs.encode(frame, RLE, image), RLE, image) == frame
    for syntax in (JPEG_LS_LOSSLESS, *WAVELETS):
        with pytest.raises(NotAcceptable, match="above Bits Stored"):
            codecs.encode(frame, syntax, image)


def test_an_encoder_that_changes_a_sample_is_caught(monkeypatch):
    honest = imagecodecs.jpeg2k_encode
    monkeypatch.setattr(imagecodecs, "jpeg2k_encode", lambda a, **given: honest(a ^ 1, **given))
    image = describe()

    with pytest.raises(NotAcceptable, match="would have changed"):
        codecs.encode(frame_of(noise(image), image), JPEG_2000_LOSSLESS, image)


@pytest.mark.parametrize(
    ("syntax", "image"),
    [
        (JPEG_BASELINE, describe(bits=8)),
        (EXPLICIT, describe()),
        (RLE, describe(bits=32)),
        (JPEG_LS_LOSSLESS, describe(bits=1)),
        (JPEG_2000_LOSSLESS, replace(describe(bits=32), floating=True)),
        (JPEG_2000_LOSSLESS, describe("RGB", 8, signed=True)),
    ],
)
def test_what_a_syntax_cannot_hold_is_refused(syntax, image):
    assert not codecs.can_encode(syntax, image)
    with pytest.raises(NotAcceptable):
        codecs.encode(bytes(image.frame_bytes), syntax, image)


def test_a_frame_of_another_size_is_damaged():
    with pytest.raises(Damaged):
        codecs.encode(bytes(10), RLE, describe())
