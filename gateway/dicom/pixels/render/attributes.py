"""The attributes that rendering reads. One that holds junk counts as absent."""

import math
from collections.abc import MutableSequence
from typing import Any

from pydicom import Dataset

from gateway.dicom.tags import tags_of

OVERLAY_ROWS = tuple(group << 16 | 0x0010 for group in range(0x6000, 0x6020, 2))

ATTRIBUTES = frozenset(OVERLAY_ROWS) | tags_of(
    """CineRate DoubleFloatPixelPaddingRangeLimit DoubleFloatPixelPaddingValue
    FloatPixelPaddingRangeLimit FloatPixelPaddingValue FrameTime HighBit ICCProfile
    ImagePlanePixelSpacing ImageType ImagerPixelSpacing MaskSubtractionSequence ModalityLUTSequence
    NominalScannedPixelSpacing OpticalPathSequence PerFrameFunctionalGroupsSequence
    PixelAspectRatio PixelPaddingRangeLimit PixelPaddingValue PixelSpacing PresentationLUTSequence
    PresentationLUTShape RecommendedDisplayFrameRate RescaleIntercept RescaleSlope
    SharedFunctionalGroupsSequence ShutterShape VOILUTFunction VOILUTSequence WindowCenter
    WindowWidth RedPaletteColorLookupTableDescriptor GreenPaletteColorLookupTableDescriptor
    BluePaletteColorLookupTableDescriptor RedPaletteColorLookupTableData
    GreenPaletteColorLookupTableData BluePaletteColorLookupTableData
    SegmentedRedPaletteColorLookupTableData SegmentedGreenPaletteColorLookupTableData
    SegmentedBluePaletteColorLookupTableData"""
)
_GROUPS = """FrameDisplayShutterSequence FramePixelDataPropertiesSequence FrameVOILUTSequence
    OpticalPathIdentificationSequence PixelMeasuresSequence PixelValueTransformationSequence"""
FUNCTIONAL_GROUPS = tags_of(_GROUPS)
"""All that rendering reads of a frame's own item."""


def values(dataset: Dataset, keyword: str) -> list[Any]:
    """Return an attribute's values, or a sequence's items."""
    try:
        value = dataset.get(keyword)
    except Exception:  # pydicom parses on first use, and junk can make it raise nearly anything.
        return []
    if isinstance(value, MutableSequence):
        return list(value)
    return [] if value in (None, "", b"") else [value]


def numbers(dataset: Dataset, keyword: str) -> list[float]:
    try:
        found = [float(value) for value in values(dataset, keyword)]
    except (TypeError, ValueError):
        return []
    return found if all(map(math.isfinite, found)) else []


def number(dataset: Dataset, keyword: str) -> float | None:
    return next(iter(numbers(dataset, keyword)), None)


def text(dataset: Dataset, keyword: str) -> str:
    return str(next(iter(values(dataset, keyword)), "")).strip()


def octets(dataset: Dataset, keyword: str) -> bytes:
    return next((value for value in values(dataset, keyword) if isinstance(value, bytes)), b"")


def items(dataset: Dataset, keyword: str) -> list[Dataset]:
    return [value for value in values(dataset, keyword) if isinstance(value, Dataset)]


def item(dataset: Dataset, keyword: str) -> Dataset:
    """Return a sequence's first item, or an empty one."""
    return next(iter(items(dataset, keyword)), Dataset())


def functional_group(attributes: Dataset, keyword: str) -> Dataset:
    """Return the frame's item of a functional group, else the shared one, else the top level."""
    assert keyword in _GROUPS.split()
    own = item(item(attributes, "PerFrameFunctionalGroupsSequence"), keyword)
    return own or item(item(attributes, "SharedFunctionalGroupsSequence"), keyword) or attributes
