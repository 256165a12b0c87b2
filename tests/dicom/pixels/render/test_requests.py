"""Query parameters, the files that they shape, and the warnings that go with them."""

import io

import numpy as np
import PIL.Image
import pytest
from pydicom import Dataset

from gateway.dicom.pixels.render.animation import GIF_TRAILER, gif_frame
from gateway.dicom.pixels.render.omissions import notices
from gateway.dicom.pixels.render.options import Options, parse_options, parse_uri_options
from gateway.errors import BadRequest
from gateway.web.http.warning_headers import sentence
from tests.dicom.pixels.codecs.frames import describe, noise
from tests.dicom.pixels.render.pictures import dataset, picture

RAMP = np.arange(200, dtype="u1").reshape(10, 20)
UNCHANGED = {"WindowCenter": 128, "WindowWidth": 256}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("window", ["", "40,400", "40,0,sigmoid", "1,0.5,linear", "nan,1,linear", "1,2,log"]),
        ("viewport", ["9", "0,9", "9,4097", "9.5,9", "9,9,0,0,0,1", "9,9,inf", "9,9,1,1,1,1,1"]),
        ("quality", ["0", "101", "high", "²"]),
        ("iccprofile", ["", "cmyk"]),
        ("annotation", ["", "a\r\nb"]),
    ],
)
def test_a_bad_value_is_told_the_right_form(name, values):
    for value in values:
        with pytest.raises(BadRequest, match=f"The {name} parameter must be"):
            parse_options({name: value}, thumbnail=False)


@pytest.mark.parametrize(
    "query",
    [
        {"windowCenter": "1"},
        {"rows": "0"},
        {"region": "0.5,0,0.4,1"},
        {"region": "0,0,1,2"},
        {"presentationUID": "1.2"},
        {"imageQuality": "0"},
    ],
)
def test_bad_uri_parameters(query):
    with pytest.raises(BadRequest, match=next(iter(query))):
        parse_uri_options(query)


def test_a_thumbnail_fits_128_and_takes_no_region():
    assert picture(RAMP, options=parse_options({}, thumbnail=True)).size == (128, 64)
    with pytest.raises(BadRequest):
        parse_options({"viewport": "9,9,0,0,1,1"}, thumbnail=True)


@pytest.mark.parametrize(
    ("viewport", "wanted"),
    [
        ("4,9,2,3,4,5", RAMP[3:8, 2:6]),
        ("5,5,15,5,,", RAMP[5:, 15:]),
        ("5,5,15,5,99,99", RAMP[5:, 15:]),
        ("4,5,,,-4,5", RAMP[:5, :4][:, ::-1]),
        ("4,5,2,3,4,-5", RAMP[3:8, 2:6][::-1]),
    ],
)
def test_a_viewport_crops_and_flips(viewport, wanted):
    assert np.array_equal(picture(RAMP, query={"viewport": viewport}, **UNCHANGED), wanted)


def test_cropping_does_not_change_shades():
    assert np.array_equal(
        picture(RAMP, query={"viewport": "5,5,0,0,5,5"}), np.array(picture(RAMP))[:5, :5]
    )


def test_a_region_outside_the_frame_is_refused():
    with pytest.raises(BadRequest, match="outside the frame"):
        picture(RAMP, query={"viewport": "5,5,20,0,1,1"})


@pytest.mark.parametrize(
    ("query", "size"),
    [({"rows": "5"}, (10, 5)), ({"columns": "8"}, (8, 4)), ({"rows": "5", "columns": "8"}, (8, 4))],
)
def test_uri_rows_and_columns_are_maxima(query, size):
    assert picture(RAMP, options=parse_uri_options(query)).size == size


def test_uri_region_and_window():
    query = {"region": "0.5,0.2,1,0.7", "windowCenter": "128", "windowWidth": "256"}

    assert np.array_equal(picture(RAMP, options=parse_uri_options(query)), RAMP[2:7, 10:])


def test_oblong_pixels_get_true_proportions_when_scaled():
    assert picture(RAMP, query={"viewport": "40,40"}, PixelAspectRatio=[2, 1]).size == (40, 40)
    assert picture(RAMP, PixelAspectRatio=[2, 1]).size == (20, 10)


def test_jpeg_is_baseline_and_follows_quality():
    samples = noise(describe(bits=8)).squeeze()
    poor, good = (
        picture(samples, None, {"quality": quality}, "image/jpeg", **UNCHANGED)
        for quality in ("1", "100")
    )

    assert b"\xff\xc0\x00\x0b\x08" in poor.fp.getvalue()
    assert (
        np.abs(np.array(good, int) - samples).max()
        <= 2
        < np.abs(np.array(poor, int) - samples).max()
    )


@pytest.mark.parametrize("image", [describe(bits=8), describe("RGB", 8, rows=10, columns=20)])
@pytest.mark.parametrize(
    ("timing", "milliseconds"), [({"FrameTime": 40}, 40), ({"CineRate": 20}, 50), ({}, 100)]
)
def test_an_animation_holds_each_frame_with_its_own_colours(image, timing, milliseconds):
    frames = [noise(image, 1), noise(image, 2) * 0, noise(image, 3) & 0xC0]
    attributes = dataset(**UNCHANGED, **timing)

    pieces = [
        gif_frame(frame.tobytes(), image, attributes, Options(), first=number == 0)
        for number, frame in enumerate(frames)
    ]

    animation = PIL.Image.open(io.BytesIO(b"".join(pieces) + GIF_TRAILER))
    assert (animation.n_frames, animation.info["loop"]) == (3, 0)
    for number, frame in enumerate(frames):
        animation.seek(number)
        assert animation.info["duration"] == milliseconds
        assert np.array_equal(
            animation.convert("RGB"), np.broadcast_to(frame, (*frame.shape[:2], 3))
        )


@pytest.mark.parametrize(
    ("photometric", "query", "attributes", "words"),
    [
        ("RGB", {"annotation": "patient,technique"}, {}, "not supported: patient,technique"),
        ("RGB", {"window": "1,2,linear"}, {}, "window"),
        ("RGB", {}, {"ICCProfile": b"junk"}, "no usable ICC profile"),
        ("RGB", {"iccprofile": "yes"}, {}, "no usable ICC profile"),
        ("MONOCHROME2", {"iccprofile": "srgb"}, {}, "iccprofile"),
        ("MONOCHROME2", {}, {"ShutterShape": "CIRCULAR"}, "ShutterShape"),
        ("MONOCHROME2", {}, {"PixelSpacing": [1, 2]}, "not square"),
        ("MONOCHROME2", {}, {"ModalityLUTSequence": [Dataset()]}, "ModalityLUTSequence"),
    ],
)
def test_what_is_not_applied_is_named(photometric, query, attributes, words):
    image = describe(photometric, 8)
    options = parse_options(query, thumbnail=False)

    [notice] = notices(dataset(**attributes), image, options)

    assert words in sentence(notice)
    assert notices(Dataset(), image, Options()) == []
