"""Which fragments of encapsulated pixels make up each frame (PS3.5 A.4).

The scanner passes every fragment anyway, to prove that the file is whole. So offset tables are
evidence to check, never addresses to trust, and an Extended Offset Table isn't needed at all.
"""

import struct
from array import array
from collections.abc import Iterable
from itertools import chain

import msgspec

from gateway.dicom.events import Fragment
from gateway.dicom.syntaxes import Codec
from gateway.errors import Damaged

Extent = tuple[int, int]
"""An offset and a length."""

_EXTENT = struct.Struct("<QI")
_BOUNDS = struct.Struct("II")
_BOX = b"\0\0\0\x0c"
_START_MARKERS = {
    Codec.JPEG: (b"\xff\xd8\xff",),
    Codec.JPEG_LS: (b"\xff\xd8\xff",),
    Codec.JPEG_2000: (b"\xff\x4f\xff\x51", _BOX + b"jP  "),
    Codec.HTJ2K: (b"\xff\x4f\xff\x51", _BOX + b"jP  "),
    Codec.JPEG_XL: (b"\xff\x0a", _BOX + b"JXL "),
    Codec.RLE: tuple(struct.pack("<II", segments, 64) for segments in range(1, 16)),
}
_END_MARKER = b"\xff\xd9"


class FrameTable(msgspec.Struct, frozen=True, array_like=True):
    """Packed, since a slide has a hundred thousand frames."""

    extents: bytes
    bounds: bytes
    """The index of each frame's first fragment, and one more. Empty if they can't be told."""
    end: int
    """Where the Value Field ends."""

    def frame(self, index: int) -> list[Extent]:
        if not self.bounds:
            raise Damaged(
                f"The {len(self.extents) // _EXTENT.size} fragments of pixel data can't be "
                "matched to Number of Frames. Retrieve the instance with transfer-syntax=*."
            )
        return _extents(self.extents, *_BOUNDS.unpack_from(self.bounds, 4 * index))


def _extents(packed: bytes | bytearray, first: int, stop: int) -> list[Extent]:
    return list(_EXTENT.iter_unpack(packed[first * _EXTENT.size : stop * _EXTENT.size]))


class FrameFinder:
    """Takes the fragments of one value as they come."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._table: bytes | None = None
        self._origin = 0
        self._extents = bytearray()
        self._count = 0
        self._marked = array("I")  # fragments that start with a start marker
        self._certain = array("I")  # those of them that also follow an end marker
        self._after_end = True
        self._continued = False  # whether an unmarked fragment goes on with a marked one

    def add(self, fragment: Fragment) -> None:
        marked = fragment.head.startswith(_START_MARKERS.get(self._codec, ()))
        if self._table is None:
            # The table's item is mandatory, yet some writers start with the first frame.
            self._table = b"" if marked else fragment.head
            self._origin = fragment.offset + fragment.length + 8
            if not marked:
                return
        if not fragment.length:
            return
        index = self._count
        self._count += 1
        self._extents += _EXTENT.pack(fragment.offset, fragment.length)
        if marked:
            self._marked.append(index)
            if self._after_end:
                self._certain.append(index)
        elif self._marked and not self._after_end:
            self._continued = True
        self._after_end = self._codec is Codec.RLE or _END_MARKER in fragment.tail

    def early_frame(self, index: int) -> list[Extent] | None:
        """A frame whose markers already leave no doubt, though more fragments will come."""
        starts = self._certain
        if index + 1 < len(starts) and self._undisputed(index + 2):
            return _extents(self._extents, starts[index], starts[index + 1])
        return None

    def _undisputed(self, count: int) -> bool:
        """Whether the first `count` start markers all follow an end, from the first fragment on."""
        return self._certain[0] == 0 and self._certain[count - 1] == self._marked[count - 1]

    def close(self, frames: int, end: int) -> FrameTable:
        bounds = array("I", self._bounds(1 if self._codec is Codec.VIDEO else frames))
        return FrameTable(bytes(self._extents), bounds.tobytes(), end)

    def _bounds(self, frames: int) -> Iterable[int]:
        count = self._count
        if count < frames:
            return ()
        if frames == 1:
            return 0, count
        if count == frames and not self._continued:
            return range(count + 1)
        for starts in (self._from_table(), self._certain, self._marked):
            if len(starts) == frames and starts[0] == 0:
                return chain(starts, [count])
        if len(self._certain) > frames and self._undisputed(frames + 1):
            return self._certain[: frames + 1]  # More frames are stored than are declared.
        return ()

    def _from_table(self) -> "array[int]":
        """The fragments that the Basic Offset Table names, if every entry is believable."""
        table, starts = self._table or b"", array("I")
        # Each search goes on from the last, so entries that don't ascend are never found.
        offsets, marked = enumerate(_EXTENT.iter_unpack(self._extents)), iter(self._marked)
        for (entry,) in struct.iter_unpack("<I", table[: len(table) // 4 * 4]):
            index = next((n for n, (at, _) in offsets if at == self._origin + entry), None)
            if index is None:
                return array("I")
            starts.append(index)
        # Where markers can be seen, they must agree, unless there is no other way to divide.
        disputed = self._marked and not all(start in marked for start in starts)
        return array("I") if disputed and len(starts) < self._count else starts
