"""Which fragments of encapsulated pixels make up each frame (PS3.5 A.4).

The scanner passes every fragment anyway, to prove that the file is whole. So offset tables are
evidence to check, never addresses to trust, and an Extended Offset Table isn't needed at all.
"""

import struct
from array import array
from collections.abc import Iterable, Sequence
from itertools import chain

import msgspec

from gateway.dicom.parse.events import Fragment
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
_ONE_FRAGMENT_EACH = frozenset({Codec.UNCOMPRESSED, Codec.DEFLATE})


def may_start_frame(codec: Codec, head: bytes | bytearray) -> bool:
    """Return whether a bit stream can begin with these bytes."""
    return bool(head) and head.startswith(_START_MARKERS.get(codec, b""))


class FrameTable(msgspec.Struct, frozen=True, array_like=True):
    """The positions of the fragments of one value, and which of them make up each frame.

    The numbers are packed into bytes, since a slide can have a hundred thousand frames.
    """

    extents: bytes
    bounds: bytes
    """The index of each stored frame's first fragment, and one more. Empty if that is unknown."""
    end: int
    """Where the Value Field ends."""

    def frame(self, index: int) -> list[Extent]:
        if not self.bounds:
            raise Damaged(
                f"The {len(self.extents) // _EXTENT.size} fragments of pixel data can't be "
                "matched to Number of Frames. Retrieve the instance with transfer-syntax=*."
            )
        if index >= (stored := len(self.bounds) // 4 - 1):
            raise Damaged(
                f"The pixel data ends after frame {stored}, though Number of Frames states more. "
                "Restore the instance from its source."
            )
        return _extents(self.extents, *_BOUNDS.unpack_from(self.bounds, 4 * index))


def _extents(packed: bytes | bytearray, first: int, stop: int) -> list[Extent]:
    return list(_EXTENT.iter_unpack(packed[first * _EXTENT.size : stop * _EXTENT.size]))


class FrameFinder:
    """Builds the `FrameTable` of one value from its fragments, which it takes in order.

    It keeps their positions and what their markers showed, and never the pixels. It refuses to
    guess: fragments that can't be told apart give a table whose `frame` raises.
    """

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
        self._stray = False  # whether an unmarked fragment follows an end marker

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
        else:
            self._stray = True
        self._after_end = self._codec is Codec.RLE or _END_MARKER in fragment.tail

    def early_frame(self, index: int) -> list[Extent] | None:
        """Return a frame's extents if its markers prove it whole before the value ends."""
        starts = self._certain
        if index + 1 < len(starts) and self._undisputed(index + 2):
            return _extents(self._extents, starts[index], starts[index + 1])
        return None

    def _undisputed(self, count: int) -> bool:
        """Return whether the first `count` start markers each begin the value or follow an end."""
        return self._certain[0] == 0 and self._certain[count - 1] == self._marked[count - 1]

    def close(self, frames: int, end: int) -> FrameTable:
        bounds = array("I", self._bounds(1 if self._codec is Codec.VIDEO else frames))
        return FrameTable(bytes(self._extents), bounds.tobytes(), end)

    def _bounds(self, frames: int) -> Iterable[int]:
        count = self._count
        if not count:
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
        fewer = self._whole_frames()
        return fewer if len(fewer) <= frames else ()

    def _whole_frames(self) -> Sequence[int]:
        """Return the bounds of the stored frames, if they are certain without Number of Frames."""
        count, marked = self._count, self._marked
        if self._codec in _ONE_FRAGMENT_EACH:
            return range(count + 1)
        if not marked or marked[0] != 0 or self._stray:
            return ()
        if self._codec is Codec.JPEG_XL:  # It has no end marker, so the offset table must agree.
            return [*marked, count] if self._from_table() == marked else ()
        if self._certain != marked:
            return ()
        # A last frame without its end marker is cut short, and so is not one of them.
        return [*marked, count] if self._after_end else marked if len(marked) > 1 else ()

    def _from_table(self) -> "array[int]":
        """Return the fragments that the Basic Offset Table names, or none if an entry is wrong."""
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
