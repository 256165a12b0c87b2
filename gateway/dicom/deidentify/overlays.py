"""Overlays that are embedded in the unused bits of pixels (PS3.3 C.9.2, retired in 2004)."""

from typing import NamedTuple

import numpy as np

from gateway.dicom import tags
from gateway.dicom.deidentify.screening import Withheld
from gateway.dicom.describe.layout import Pixels
from gateway.dicom.models import record
from gateway.dicom.models.record import Record

_GROUPS = range(0x60000000, 0x60200000, 0x20000)
_ROWS, _BITS_ALLOCATED, _BIT_POSITION, _DATA = 0x0010, 0x0100, 0x0102, 0x3000
TAGS = frozenset(
    {group | number for group in _GROUPS for number in (_ROWS, _BITS_ALLOCATED, _BIT_POSITION)}
    | {group | _DATA for group in _GROUPS}
    | {tags.HIGH_BIT}
)
"""The attributes that `mask_for` reads."""


class Mask(NamedTuple):
    """The bits of a little endian pixel cell that hold its sample."""

    cell_bytes: int
    low_bit: int
    high_bit: int
    signed: bool

    def apply(self, cells: bytes | bytearray) -> bytes:
        """Return whole cells with their other bits cleared. Those above take the sign, if any."""
        above = 8 * self.cell_bytes - 1 - self.high_bit
        samples = np.frombuffer(cells, f"<{'i' if self.signed else 'u'}{self.cell_bytes}")
        return bytes(samples << above >> (above + self.low_bit) << self.low_bit)


def mask_for(header: Record, pixels: Pixels) -> Mask | None:
    """Return the mask that removes an embedded overlay, or None if the pixels can have none."""
    image = pixels.image
    high_bit = _number(header, tags.HIGH_BIT, image.bits_stored - 1)
    used = range(high_bit + 1 - image.bits_stored, high_bit + 1)
    is_suspect = False
    for group in _GROUPS:
        has_data = record.key(group | _DATA) in header
        is_wide = _number(header, group | _BITS_ALLOCATED, 1) > 1
        position = _number(header, group | _BIT_POSITION, 0)
        if (is_wide or position) and not has_data and (position in used or pixels.encapsulated):
            raise Withheld("its pixels embed an overlay that can't be separated from them")
        lacks_data = record.key(group | _ROWS) in header and not has_data
        is_suspect |= is_wide or lacks_data or bool(position)
    if not is_suspect or pixels.encapsulated or image.bits_stored == image.bits_allocated:
        return None
    if (
        image.bits_allocated not in (8, 16, 32)
        or used.start < 0
        or high_bit >= image.bits_allocated
    ):
        raise Withheld("its pixels may embed an overlay, and their bits are not described")
    return Mask(image.bits_allocated // 8, used.start, high_bit, image.signed)


def _number(header: Record, tag: int, default: int) -> int:
    return next((n for n in record.values_of(header, tag) if isinstance(n, int)), default)
