"""Stored values become the shades that PS3.3 C.11 gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from gateway.dicom.pixels.render.animation import gif_frame
from gateway.dicom.pixels.render.attributes import ATTRIBUTES
from gateway.dicom.pixels.render.omissions import notices
from gateway.dicom.pixels.render.options import parse_options
from tests.dicom.pixels.codecs.frames import describe
from tests.dicom.pixels.render.pictures import dataset, picture, row


def table(first, entries, bits=8):
    item = Dataset()
    item.add_new("LUTDescriptor", "US", [len(entries), first, bits])
    item.add_new("LUTData", "US", entries)
    return [item]


@pytest.mark.parametrize(
    ("window", "shades"),
    [
        ("10,4,linear", [0, 85, 170, 255, 255]),
        ("10,4,linear-exact", [0, 64, 128, 191, 255]),
        ("10,4,sigmoid", [30, 69, 128, 186, 225]),
        ("10,1,linear", [0, 0, 255, 255, 255]),
    ],
)
def test_window_functions_from_the_request_or_the_file(window, shades):
    center, width, function = window.split(",")
    stored = {"WindowCenter": [center, 0], "WindowWidth": [width, 9]}
    term = function.upper().replace("-", "_")

    assert row(range(8, 13), query={"window": window}, WindowCenter=0, WindowWidth=9) == shades
    assert row(range(8, 13), VOILUTFunction=term, **stored) == shades


def test_the_window_applies_after_rescaling():
    ct = {"RescaleSlope": 2, "RescaleIntercept": -1000, "WindowCenter": 128, "WindowWidth": 256}

    assert row([0, 550, 2000], **ct) == [0, 100, 255]


def test_modality_and_voi_tables():
    assert row([0, 5, 6, 7, 99], ModalityLUTSequence=table(5, [50, 0, 10])) == [255, 255, 0, 51, 51]
    assert row([-9, -1, 0], "i2", VOILUTSequence=table(0xFFFE, [7, 8, 9])) == [7, 8, 9]


@pytest.mark.parametrize(
    ("entries", "shades"),
    [
        ([0, 2048, 4095], [0, 128, 255]),
        ([0, 128, 255], [0, 128, 255]),
        ([0, 512, 1000], [0, 128, 249]),
        ([0, 16384, 32767], [0, 128, 255]),
        ([0, 16384, 30000], [0, 64, 117]),
        ([0, 32768, 65535], [0, 128, 255]),
    ],
)
def test_a_voi_table_that_is_narrower_than_stated_gives_all_greys(entries, shades):
    assert row([0, 1, 2], VOILUTSequence=table(0, entries, bits=16)) == shades


def test_a_frames_own_groups_beat_shared_ones():
    def groups(center, **more):
        return [
            dataset(FrameVOILUTSequence=[dataset(WindowCenter=center, WindowWidth=256)], **more)
        ]

    rescale = [dataset(RescaleSlope=1, RescaleIntercept=5)]
    shared = {
        "SharedFunctionalGroupsSequence": groups(128, PixelValueTransformationSequence=rescale)
    }

    assert row([50], **shared) == [55]
    assert row([50], PerFrameFunctionalGroupsSequence=groups(138), **shared) == [45]


@pytest.mark.parametrize(
    ("photometric", "shape"),
    [("MONOCHROME1", ""), ("MONOCHROME1", "INVERSE"), ("MONOCHROME2", "INVERSE")],
)
def test_inversion_happens_once(photometric, shape):
    assert row([0, 1, 5], photometric=photometric, PresentationLUTShape=shape) == [255, 204, 0]


@pytest.mark.parametrize("cell", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_without_a_window_the_frames_range_is_shown(cell):
    assert row([10, 11, 15], cell) == [0, 51, 255]


def test_padding_and_non_finite_values_are_no_part_of_the_range():
    padding = {"PixelPaddingValue": 63536, "PixelPaddingRangeLimit": 63546}

    assert row([-2000, -1995, 0, 1, 5], "i2", **padding) == [0, 0, 0, 51, 255]
    assert row([np.nan, np.inf, 0, 1, 5], "f4") == [0, 255, 0, 51, 255]


def test_masks_stay_visible():
    full = picture(np.ones((3, 3), "u1"), describe(bits=1, rows=3, columns=3))

    assert full.getextrema() == (255, 255)
    assert row([0, 0], "u1") == [0, 0]
    assert row([0, 1], "u1", PixelPaddingValue=0) == [0, 255]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.integers(-2048, 2047), st.integers(0, 15)), min_size=1))
def test_junk_in_unused_bits_changes_nothing(pixels):
    dirty = np.array([value & 0xFFF | junk << 12 for value, junk in pixels], "u2").view("i2")

    assert row(dirty, "i2", stored=12) == row([value for value, _ in pixels], "i2", stored=12)


def test_values_lie_where_high_bit_says_unless_the_pixels_belie_it():
    window = {"stored": 12, "HighBit": 15, "WindowCenter": 128, "WindowWidth": 256}

    assert row([0, 100 << 4, 4095 << 4], **window) == [0, 100, 255]
    assert row([-2048 << 4, 100 << 4], "i2", **window) == [0, 100]
    assert row([0, 100, 4095], **window) == [0, 100, 255]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("image", [describe(bits=8), describe("RGB", 8)])
@pytest.mark.parametrize("vr", ["DS", "US", "SQ", "OB", "CS", "FD"])
@pytest.mark.parametrize("junk", [b"1@", b"NaN ", b"5,0\\\xff"])
def test_junk_in_optional_attributes_does_not_fail_the_picture(image, vr, junk):
    raw = (RawDataElement(Tag(tag), vr, len(junk), junk, 0, False, True) for tag in ATTRIBUTES)
    attributes = Dataset({element.tag: element for element in raw})
    options = parse_options({}, thumbnail=True)

    file = gif_frame(bytes(image.frame_bytes), image, attributes, options, first=True)

    assert file.startswith(b"GIF89a")
    assert any("OverlayData" in notice.names for notice in notices(attributes, image, options))
