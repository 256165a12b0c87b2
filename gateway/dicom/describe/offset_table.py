"""The offset tables of encapsulated pixels, for a reader that can't afford to pass every fragment.

A table is only a claim (PS3.5 A.4). It is taken if it has the right shape, and each frame is then
checked against the items that are found where it points.
"""

import struct
from itertools import pairwise

import msgspec

from gateway import limits
from gateway.dicom.describe.fragments import Extent, may_start_frame
from gateway.dicom.describe.layout import Pixels
from gateway.dicom.parse.events import Bulk
from gateway.dicom.parse.reader import Reader, read_up_to
from gateway.dicom.syntaxes import Codec

ITEM_TAG = b"\xfe\xff\x00\xe0"
ITEM_HEADER = 8
"""The bytes of an item's tag and length."""
MARKER_BYTES = 8
"""The bytes of a fragment that show whether it starts a frame."""

_BOUNDS = struct.Struct("<QQ")


class OffsetTable(msgspec.Struct, frozen=True, array_like=True):
    """Where the first item of each frame is said to be."""

    bounds: bytes
    """The ascending positions of the frames, and then the end of the value, as 64-bit numbers."""

    def span(self, index: int) -> tuple[int, int]:
        """Return the start and the stop of a frame's items."""
        start, stop = _BOUNDS.unpack_from(self.bounds, 8 * index)
        return start, stop

    async def frame(self, data: Reader, codec: Codec, index: int) -> list[Extent] | None:
        """Return a frame's extents, or None unless its span holds exactly one bit stream."""
        at, stop = self.span(index)
        extents: list[Extent] = []
        while at < stop and len(extents) < limits.FRAGMENTS:
            head = await read_up_to(data, at, min(ITEM_HEADER + MARKER_BYTES, stop - at))
            length = item_length(head)
            if not length or may_start_frame(codec, head[ITEM_HEADER:]) == bool(extents):
                return None
            extents.append((at + ITEM_HEADER, length))
            at += ITEM_HEADER + length
        return extents if at == stop else None


def item_length(head: bytes | bytearray) -> int | None:
    """Return the length of the item that starts with these bytes, or None if none does."""
    is_item = head.startswith(ITEM_TAG) and len(head) >= ITEM_HEADER
    return int.from_bytes(head[4:ITEM_HEADER], "little") if is_item else None


async def read_offset_table(
    data: Reader, pixels: Pixels, extended: Bulk | None, end: int
) -> OffsetTable | None:
    """Return the Basic or else the Extended Offset Table, if it has an entry for each frame.

    `end` is where the value ends.
    """
    start, frames = pixels.value.offset + ITEM_HEADER, pixels.frames
    if not 0 < frames <= limits.FRAGMENTS:
        return None
    length = item_length(await read_up_to(data, pixels.value.offset, ITEM_HEADER))
    if length == 4 * frames:
        form, packed = f"<{frames}I", await read_up_to(data, start, length)
    elif length == 0 and extended and extended.length == 8 * frames:
        form, packed = f"<{frames}Q", await read_up_to(data, extended.offset, extended.length)
    else:
        return None
    if len(packed) != struct.calcsize(form):
        return None
    # Offsets count from the first item after the Basic Offset Table.
    origin = start + length
    bounds = [*(origin + offset for offset in struct.unpack(form, packed)), end]
    if bounds[0] != origin or any(low >= high for low, high in pairwise(bounds)):
        return None
    return OffsetTable(struct.pack(f"<{len(bounds)}Q", *bounds))
