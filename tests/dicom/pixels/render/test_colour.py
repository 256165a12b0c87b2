"""Palettes, YBR and ICC profiles."""

import io

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageCms
import pytest
from pydicom import Dataset

from gateway.dicom.pixels.render.options import Options
from gateway.dicom.pixels.render.picture import render
from gateway.errors import Damaged, NotAcceptable
from tests.dicom.pixels.codecs.frames import describe, noise
from tests.dicom.pixels.render.pictures import dataset, picture, row

ORANGE = [200, 100, 50]
ADOBE = imagecodecs.cms_profile("adobergb")
ORANGE_OF_ADOBE_IN_SRGB = [227, 100, 42]


def palette(descriptor, words, cell, kind=""):
    attributes = {}
    for channel in ("Red", "Green", "Blue"):
        attributes[f"{channel}PaletteColorLookupTableDescriptor"] = descriptor
        attributes[f"{kind}{channel}PaletteColorLookupTableData"] = np.array(words, cell).tobytes()
    return attributes


def reds(values, **attributes):
    return [red for red, _, _ in row(values, "u1", "PALETTE COLOR", **attributes)]


def orange(wanted=None, media_type="image/png", **attributes):
    image = describe("RGB", 8, rows=1, columns=1)
    query = {"iccprofile": wanted} if wanted else {}
    result = picture(np.array([[ORANGE]], "u1"), image, query, media_type, **attributes)
    return list(result.convert("RGB").getpixel((0, 0))), result.info.get("icc_profile")


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("bits", [8, 16, 32])
def test_rgb_keeps_its_top_eight_bits(bits, planar):
    image = describe("RGB", bits, planar=planar)
    samples = noise(image)

    assert np.array_equal(picture(samples, image), samples >> bits - 8)


@pytest.mark.parametrize(
    ("photometric", "frame"),
    [
        ("YBR_FULL", [124, 86, 182, 124, 86, 182]),
        ("YBR_FULL_422", [124, 124, 86, 182]),
        ("YBR_PARTIAL_422", [123, 123, 91, 175]),
    ],
)
def test_ybr_becomes_rgb(photometric, frame):
    image = describe(photometric, 8, rows=1, columns=2)

    file = render(bytes(frame), image, Dataset(), Options(), "image/png")

    assert np.abs(np.array(PIL.Image.open(io.BytesIO(file)), int) - ORANGE).max() <= 1


@pytest.mark.parametrize(
    ("bits", "words", "cell"),
    [(16, [0x0A0A, 0x1414, 0x1E1E], "u2"), (8, [10, 20, 30, 0], "u1"), (8, [10, 20, 30], "u2")],
)
def test_palette_entries_of_any_packing(bits, words, cell):
    assert reds([0, 5, 6, 7, 99], **palette([3, 5, bits], words, cell)) == [10, 10, 20, 30, 30]


@pytest.mark.parametrize(("bits", "cell", "offset"), [(16, "u2", [6, 0]), (8, "u1", [3, 0, 0, 0])])
def test_a_segmented_palette(bits, cell, offset):
    unit = 257 if bits == 16 else 1
    segments = [0, 1, 0, 1, 2, 20 * unit, 0, 1, 100 * unit, 2, 1, *offset]

    found = reds(range(6), **palette([6, 0, bits], segments, cell, "Segmented"))

    assert found == [0, 10, 20, 100, 60, 20]


@pytest.mark.parametrize(
    "attributes",
    [{}, palette([9, 0, 16], [1, 2], "u2"), palette([9, 0, 16], [2, 1, 0, 0], "u2", "Segmented")],
)
def test_a_broken_palette_is_refused(attributes):
    with pytest.raises(Damaged, match="palette"):
        reds([0], **attributes)


def test_unknown_colours_are_refused():
    with pytest.raises(NotAcceptable):
        row([ORANGE], "u1", "YBR_RCT")


def test_a_profile_travels_with_the_pixels_or_is_applied_to_them():
    large = ADOBE + bytes(100_000)

    assert orange(ICCProfile=ADOBE) == (ORANGE, ADOBE)
    assert orange("yes", ICCProfile=large) == (ORANGE, large)
    assert orange("no", ICCProfile=ADOBE) == (ORANGE, None)
    assert orange(ICCProfile=large) == (ORANGE_OF_ADOBE_IN_SRGB, None)
    assert orange("yes", "image/gif", ICCProfile=ADOBE) == (ORANGE_OF_ADOBE_IN_SRGB, None)


@pytest.mark.parametrize("space", ["srgb", "adobergb", "rommrgb"])
def test_a_named_space_keeps_the_colour(space):
    colour, profile = orange(space, ICCProfile=ADOBE)

    shown = PIL.ImageCms.profileToProfile(
        PIL.Image.new("RGB", (1, 1), tuple(colour)),
        io.BytesIO(profile),
        PIL.ImageCms.createProfile("sRGB"),
    )
    assert shown.getpixel((0, 0)) == pytest.approx(ORANGE_OF_ADOBE_IN_SRGB, abs=2)


def test_the_profile_is_that_of_the_frames_optical_path():
    paths = [
        dataset(OpticalPathIdentifier="1", ICCProfile=imagecodecs.cms_profile("srgb")),
        dataset(OpticalPathIdentifier="2", ICCProfile=ADOBE),
    ]
    own = [dataset(OpticalPathIdentificationSequence=[dataset(OpticalPathIdentifier="2")])]

    assert orange(OpticalPathSequence=paths, PerFrameFunctionalGroupsSequence=own)[1] == ADOBE
    assert orange(OpticalPathSequence=paths)[1] is None
