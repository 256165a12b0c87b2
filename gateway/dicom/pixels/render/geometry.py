"""Which part of a frame is shown, and at what size (PS3.18 8.3.5.1.3)."""

import math

import numpy as np
from pydicom import Dataset

from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render.attributes import functional_group, numbers
from gateway.dicom.pixels.render.grey import needs_exact_padding
from gateway.dicom.pixels.render.options import LONGEST_SIDE, Options, Region
from gateway.errors import BadRequest

_MOST_OBLONG = 32


def crop(frame: Samples, region: Region) -> Samples:
    """Return a view of the region, less any of it that lies past the frame's edges."""
    rows, columns = frame.shape[:2]
    down = _span(region.top, region.height, rows, fractional=region.fractional)
    across = _span(region.left, region.width, columns, fractional=region.fractional)
    return frame[down, across]


def picture_size(image: Image, attributes: Dataset, options: Options) -> tuple[int, int]:
    """Return the width and height of a frame's picture."""
    # An array without samples has the frame's shape, and takes no memory.
    rows, columns, _ = crop(np.empty((image.rows, image.columns, 0)), options.region).shape
    return fit(columns, rows, attributes, options)


def halvings(image: Image, attributes: Dataset, size: tuple[int, int], options: Options) -> int:
    """Return how often a frame can be halved, and still be twice its picture's size each way."""
    # Padding that is averaged with the image can't be told from it, and would widen the window.
    if options.region != Region() or needs_exact_padding(image, attributes, options.window):
        return 0
    return max(min(image.columns // size[0], image.rows // size[1]).bit_length() - 2, 0)


def _span(start: float, length: float | None, side: int, *, fractional: bool) -> slice:
    unit = side if fractional else 1
    if start * unit >= side:
        raise BadRequest("The region starts outside the frame. Keep it within Columns and Rows.")
    end = side if length is None else min(side, (start + abs(length)) * unit)
    first = min(round(start * unit), side - 1)
    last = max(round(end) - 1, first)
    if length is not None and length < 0:
        return slice(last, first - 1 if first else None, -1)
    return slice(first, last + 1)


def pixel_aspect(attributes: Dataset) -> float:
    """Return a pixel's height over its width, by the first attribute that gives it."""
    measures = functional_group(attributes, "PixelMeasuresSequence")
    properties = functional_group(attributes, "FramePixelDataPropertiesSequence")
    for pair in (
        numbers(attributes, "PixelSpacing"),
        numbers(measures, "PixelSpacing"),
        numbers(attributes, "PixelAspectRatio"),
        numbers(attributes, "ImagerPixelSpacing"),
        numbers(properties, "ImagerPixelSpacing"),
        numbers(attributes, "NominalScannedPixelSpacing"),
        numbers(attributes, "ImagePlanePixelSpacing"),
    ):
        if len(pair) == 2 and min(pair) > 0 and max(pair) / min(pair) <= _MOST_OBLONG:
            return 1 if math.isclose(pair[0], pair[1], rel_tol=0.01) else pair[0] / pair[1]
    return 1


def fit(columns: int, rows: int, attributes: Dataset, options: Options) -> tuple[int, int]:
    """Return the largest width and height of true proportions that the options allow."""
    if not options.width and not options.height:
        return columns, rows
    height = rows * pixel_aspect(attributes)
    scale = min(
        (options.width or LONGEST_SIDE) / columns, (options.height or LONGEST_SIDE) / height
    )
    return max(1, round(columns * scale)), max(1, round(height * scale))
