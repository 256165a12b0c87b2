"""Native frames as arrays of rows by columns by samples (PS3.5 8.1.1, PS3.3 C.7.6.3.1)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateway.dicom.pixels.image import Image
from gateway.errors import Damaged

Samples = NDArray[Any]

GREY = frozenset({"MONOCHROME1", "MONOCHROME2"})
PALETTE = "PALETTE COLOR"


def is_coherent(image: Image) -> bool:
    """Return whether the attributes describe integer pixels, and agree with each other."""
    single = image.photometric in GREY or image.photometric == PALETTE
    return (
        image.rows > 0
        and image.columns > 0
        and image.samples == (1 if single else 3)
        and image.bits_allocated in ((1, 8, 16, 32, 64) if single else (8, 16, 32))
        and 0 < image.bits_stored <= image.bits_allocated
        and not (image.signed and image.bits_allocated == 1)
        and not image.floating
    )


def cell_type(image: Image) -> np.dtype[Any]:
    """Return the type that holds one sample. A single bit takes a byte."""
    if image.bits_allocated == 1:
        return np.dtype(np.uint8)
    kind = "f" if image.floating else "i" if image.signed else "u"
    return np.dtype(f"<{kind}{image.bits_allocated // 8}")


def unpack(frame: bytes, image: Image) -> Samples:
    """Return a frame's cells, unused bits included. It may be a read-only view of the frame."""
    size = image.frame_bytes
    if len(frame) not in (size, size + size % 2):
        raise wrong_size()
    pixels = image.rows * image.columns
    cells: Samples = np.frombuffer(memoryview(frame)[:size], cell_type(image))
    if image.bits_allocated == 1:
        cells = np.unpackbits(cells, count=pixels * image.samples, bitorder="little")
    elif image.samples == 3 and image.photometric.endswith("_422"):
        if pixels % 2:
            raise wrong_size()
        # Two pixels are stored as Y Y Cb Cr.
        cells = cells.reshape(-1, 4).take([0, 2, 3, 1, 2, 3], axis=1)
    elif image.planar:
        return cells.reshape(image.samples, image.rows, image.columns).transpose(1, 2, 0)
    return cells.reshape(image.rows, image.columns, image.samples)


def pack(samples: Samples, image: Image) -> bytes:
    """Return the native frame of samples that fit its cells. Chroma is never subsampled."""
    if image.bits_allocated == 1:
        return np.packbits(samples, bitorder="little").tobytes()
    cells = samples.astype(cell_type(image), copy=False)
    return (cells.transpose(2, 0, 1) if image.planar else cells).tobytes()


def low_bits(cells: Samples, bits: int, *, signed: bool) -> Samples:
    """Return the numbers that the lowest bits of each cell spell."""
    numbers = cells.view(f"<{'i' if signed else 'u'}{cells.itemsize}")
    if unused := cells.itemsize * 8 - bits:
        numbers = numbers << unused
        numbers >>= unused
    return numbers


def value_range(bits: int, *, signed: bool) -> tuple[int, int]:
    """Return the least and the greatest number of that many bits."""
    least = -(1 << (bits - 1)) if signed else 0
    return least, least + (1 << bits) - 1


def wrong_size() -> Damaged:
    return Damaged(
        "A frame is not of the size that Rows, Columns, Samples per Pixel and Bits Allocated "
        "give. Restore the instance from its source, or retrieve it with transfer-syntax=*."
    )
