"""A pass over an instance that reads its header and its tail, and not the fragments between."""

from msgspec.structs import replace

from gateway import limits
from gateway.dicom import syntaxes, tags
from gateway.dicom.describe.describer import Describer
from gateway.dicom.describe.fragments import FrameTable, may_start_frame
from gateway.dicom.describe.layout import Description, Pixels
from gateway.dicom.describe.offset_table import (
    ITEM_HEADER,
    ITEM_TAG,
    MARKER_BYTES,
    item_length,
    read_offset_table,
)
from gateway.dicom.parse.events import Bulk, Encapsulated, Event
from gateway.dicom.parse.reader import Reader, read_up_to
from gateway.dicom.syntaxes import Codec

_WORTH_SKIPPING = 64 * limits.KIB
_TAIL_FRAMES = 4
_TAIL_BYTES = 32 * limits.KIB, 2 * limits.MIB
_DELIMITER = b"\xfe\xff\xdd\xe0\0\0\0\0"


class Skimmer(Describer):
    """A `Describer` that jumps from the start of a large image's fragments to the last of them.

    The scan goes on from there, so it still proves that the file is not cut short, and finds the
    attributes after the pixels. The image's frame table then holds only its `end`: see
    `is_skimmed`. If no place to go on can be found, every fragment is passed as usual.

    Its file must have a `size`.
    """

    _extended_offsets: Bulk | None = None
    _has_skipped = False

    async def step(self) -> list[Event]:
        events = await super().step()
        for event in events:
            if event.tag == tags.EXTENDED_OFFSETS and type(event) is Bulk and not event.parent:
                self._extended_offsets = event
            elif type(event) is Encapsulated and not event.parent:
                await self._skip(self._pixels[""])
        return events

    def finish(self) -> Description:
        description = super().finish()
        if not self._has_skipped:
            return description
        unknown = FrameTable(b"", b"", description.frames[""].end)
        return replace(description, frames=description.frames | {"": unknown})

    async def _skip(self, pixels: Pixels) -> None:
        size = getattr(self._data, "size", 0)  # An inflated data set has none.
        codec = syntaxes.lookup(self._header.declared).codec
        is_large = size - self._scanner.position > _WORTH_SKIPPING
        if not is_large or "" in self._ends or pixels.frames == 1 or codec is Codec.VIDEO:
            return
        offset = await self._last_listed(pixels, codec, size)
        if offset := offset or await _late_frame(self._data, pixels, codec, size):
            self._scanner.skip_fragments(offset)
            self._has_skipped = True

    async def _last_listed(self, pixels: Pixels, codec: Codec, size: int) -> int | None:
        """Return the last entry of the offset table, if a frame does start there."""
        table = await read_offset_table(self._data, pixels, self._extended_offsets, size)
        if not table:
            return None
        start, _ = table.span(pixels.frames - 1)
        head = await read_up_to(self._data, start, ITEM_HEADER + MARKER_BYTES)
        return start if item_length(head) and may_start_frame(codec, head[ITEM_HEADER:]) else None


def is_skimmed(table: FrameTable) -> bool:
    """Return whether a table lacks its fragments, so that a full scan has to find them."""
    return not table.extents


async def _late_frame(data: Reader, pixels: Pixels, codec: Codec, size: int) -> int | None:
    """Return the position of a frame near the end of the file, or None if none can be proved.

    The proof is a run of items that ends at the delimiter and holds two frames. An icon after the
    pixels has only one, and so can't be taken for them.
    """
    least, most = _TAIL_BYTES
    length = min(max(_TAIL_FRAMES * (size - pixels.value.offset) // pixels.frames, least), most)
    start = size - length
    if start <= pixels.value.offset:
        return None
    tail = await read_up_to(data, start, length)
    frames_from: dict[int, int] = {}  # for each item that leads to the delimiter
    at = len(tail)
    while (at := tail.rfind(ITEM_TAG, 0, at)) >= 0:
        value = at + ITEM_HEADER
        following = value + (item_length(tail[at:value]) or 0)
        if following in frames_from or tail.startswith(_DELIMITER, following):
            is_marked = may_start_frame(codec, tail[value : min(value + MARKER_BYTES, following)])
            frames_from[at] = frames_from.get(following, 0) + is_marked
            if frames_from[at] == 2:
                return start + at
    return None
