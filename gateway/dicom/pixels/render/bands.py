"""Work through a frame a few rows at a time, so that wide copies of it stay small."""

from collections.abc import Callable, Iterator

import numpy as np

from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.image import Image

_PIXELS = 1 << 15


def stored_bits(image: Image) -> int:
    """Return Bits Stored, or the size of the cell if that is absent or impossible."""
    plausible = 0 < image.bits_stored <= image.bits_allocated
    return image.bits_stored if plausible else image.bits_allocated


def right_aligned(cells: Samples, image: Image, high_bit: float | None) -> Samples:
    """Return the cells with their values in the lowest bits. Old scanners put them higher."""
    shift = int(high_bit or 0) + 1 - stored_bits(image)
    if image.floating or not 0 < shift <= image.bits_allocated - stored_bits(image):
        return cells
    # Some writers state a cell's top bit wherever the value lies. Then the lowest bits are in use.
    if int(np.bitwise_or.reduce(cells, axis=None)) % (1 << shift):
        return cells
    return cells >> shift


def stored_values(cells: Samples, image: Image) -> Iterator[Samples]:
    """Yield the values of each band of rows, with the unused bits cleared."""
    rows = max(1, _PIXELS // cells.shape[1])
    signed = image.signed and image.samples == 1 and image.bits_allocated > 1
    for top in range(0, len(cells), rows):
        band = cells[top : top + rows]
        yield band if image.floating else native.low_bits(band, stored_bits(image), signed=signed)


def paint(
    cells: Samples, image: Image, channels: int, shade: Callable[[Samples], Samples]
) -> Samples:
    """Return eight-bit pixels, given a function that maps stored values to 0 through 255."""
    pixels = np.empty((*cells.shape[:2], channels), np.uint8)
    top = 0
    for band in stored_values(cells, image):
        pixels[top : top + len(band)] = shade(band)
        top += len(band)
    return pixels
