"""The one parser of data sets: bytes in, events out (PS3.5 section 7).

The scanner says which bytes it wants next, so its caller never fetches a skipped value:

    while not scanner.done:
        events = scanner.feed(read(scanner.position))

It reads what real writers produce, and raises `Damaged` where the structure is in doubt.
Group lengths and trailing padding describe an encoding, not a data set, and yield no event.
"""

import struct
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import msgspec

from gateway import limits
from gateway.dicom import tags, vr
from gateway.dicom.parse.events import (
    Bulk,
    Element,
    Encapsulated,
    EncapsulatedEnd,
    Event,
    Fragment,
    Item,
    ItemEnd,
    JsonItems,
    Sequence,
    SequenceEnd,
)
from gateway.dicom.parse.reader import Chunk, cut_short
from gateway.errors import Damaged

UNDEFINED = 0xFFFFFFFF
ALWAYS_READ = 256
"""The length up to which every value except pixel data is read, and yields an `Element`."""

_NO_END = 1 << 62
_HEAD = 64  # enough of a value to tell what it is
_TAIL = 4  # enough of a fragment to see its end marker behind padding
_ZERO_PADDING = 4096
_VRS = {name.encode(): name for name in vr.ALL}
_HEADER = {False: struct.Struct("<HH2sH").unpack_from, True: struct.Struct(">HH2sH").unpack_from}
_IMPLICIT_HEADER = struct.Struct("<HHI").unpack_from
_LENGTH = {False: struct.Struct("<I").unpack_from, True: struct.Struct(">I").unpack_from}
_FIRST_PIXELS = min(tags.PIXELS)
_NOTED = frozenset({tags.CHARACTER_SET, tags.PIXEL_REPRESENTATION})

Skips = Callable[[int, str, int], bool]
"""A function of a tag, VR and length that returns whether to leave the value unread."""


class Encoding(msgspec.Struct, frozen=True, array_like=True):
    """The properties of a data set that are needed to parse it."""

    implicit: bool = False
    big: bool = False
    compressed: bool = False
    signed: bool = False
    """Pixel Representation, for the attributes that come before it."""
    charset: bytes = b""
    """Specific Character Set, for the attributes that come before it."""


class ItemRun(NamedTuple):
    """The whole items that an `ItemShortcut` has turned into JSON. There may be none."""

    text: bytes
    items: int
    end: int
    events: int
    """The number of events that the scanner would have made of them."""
    read: int
    """The size of their attributes, apart from sequences."""
    last_has_length: bool
    gave_up: int
    """How far it had read the item after them when it gave that up, or 0."""


ItemShortcut = Callable[[int, bytes, int, int, bool, bytes], ItemRun | None]
"""A function that reads little endian items faster than the scanner, or declines with None.

It is given the top-level tag, a buffer, where to start and stop in it, whether the VR is implicit,
and the character set.
"""


class _Kind(Enum):
    DATA_SET = auto()
    SEQUENCE = auto()
    FRAGMENTS = auto()


_DATA_SET, _SEQUENCE, _FRAGMENTS = _Kind  # Globals are faster to look up than enum members.


class _Level(msgspec.Struct, gc=False):
    """An open data set, sequence or run of fragments."""

    kind: _Kind
    path: str
    implicit: bool
    big: bool
    signed: bool
    charset: bytes
    end: int = _NO_END
    bound: int = _NO_END  # the nearest end, its own or an ancestor's
    tag: int = -1  # the latest tag in a data set, or the tag of a sequence or of pixel data
    items: int = 0
    unknown: bool = False  # stored as UN, so its items should be implicit


def _plain(group: int, number: int, name: str, length: int) -> tuple[int, str, int]:
    """Return the tag, VR and total size of an ordinary short attribute, or else a tag of -1."""
    tag = group << 16 | number
    special_tag = not number or tag in _NOTED
    special_vr = name == "SQ" or name not in vr.ALL
    special_length = length > ALWAYS_READ or length % vr.VALUE_SIZE.get(name, 1)
    return (-1, "", 0) if special_tag or special_vr or special_length else (tag, name, 8 + length)


# The headers of a series are nearly all the same, so a cache saves most of their parsing.
@lru_cache(maxsize=4096)
def plain_explicit(head: bytes) -> tuple[int, str, int]:
    """Return `_plain` of eight bytes in Explicit VR Little Endian."""
    group, number, code, length = _HEADER[False](head)
    name = _VRS.get(code, "")
    return _plain(group, number, "" if name in vr.LONG else name, length)


@lru_cache(maxsize=4096)
def plain_implicit(head: bytes) -> tuple[int, str, int]:
    """Return `_plain` of eight bytes in Implicit VR Little Endian."""
    group, number, length = _IMPLICIT_HEADER(head)
    return _plain(group, number, vr.listed(group << 16 | number), length)


def plain_attribute(data: bytes, at: int, encoding: Encoding) -> Element | None:
    """Return the top-level attribute at an offset, if it is one that needs no `Scanner`."""
    if encoding.big or at + 8 > len(data):
        return None
    tag, name, size = (plain_implicit if encoding.implicit else plain_explicit)(data[at : at + 8])
    if not 0 <= tag < _FIRST_PIXELS or at + size > len(data):
        return None
    return Element("", tag, name, data[at + 8 : at + size], encoding.charset)


class TruncatedElement(Damaged):
    """The data ends within an element. `part` is "header" or "value"."""

    def __init__(self, part: str) -> None:
        super().__init__(f"The data ends within an element's {part}.")
        self.part = part


def flat_elements(data: bytes, *, implicit: bool) -> Iterator[tuple[int, bytes]]:
    """Yield the tag and value of each top-level element of little endian data that is in memory.

    This suits a DIMSE command set. Unlike `Scanner`, it enters no sequence, looks up no VR, and
    accepts any tag in any order. It raises `TruncatedElement` at a value of undefined length too.
    """
    position, size = 0, len(data)
    while position < size:
        start = position + 8
        if start > size:
            raise TruncatedElement("header")
        if implicit:
            group, number, length = _IMPLICIT_HEADER(data, position)
        else:
            group, number, code, length = _HEADER[False](data, position)
            if _VRS.get(code) in vr.LONG:
                length, start = int.from_bytes(data[start : start + 4], "little"), start + 4
        position = start + length
        if position > size:
            raise TruncatedElement("value")
        yield group << 16 | number, data[start:position]


def _is_filler(head: bytes, tag: int, level: _Level) -> bool:
    """Return whether eight bytes are padding from a storage medium, and not an attribute."""
    (length,) = _LENGTH[level.big](head, 4)
    if not any(head) or tag > tags.SEQUENCE_END:
        return True
    unheard_of = vr.listed(tag) == "UN" and tag >> 16 != level.tag >> 16
    return unheard_of and head[4:6] not in _VRS and limits.INLINE_VALUE_BYTES < length < UNDEFINED


class _Starved(Exception):
    """The next step needs more input, up to the offset in `args[0]`."""


class Scanner:
    """An incremental parser of one data set, whose input may be cut anywhere.

    Each `feed` must start at `position`, which jumps over skipped values. Between calls it holds
    only the open sequences and items, and the bytes of an incomplete element. It can't be fed again
    after it has raised.
    """

    def __init__(
        self,
        encoding: Encoding,
        skips: Skips,
        start: int = 0,
        wanted: range = tags.ALL,
        shortcut: ItemShortcut | None = None,
    ) -> None:
        """Scan from byte `start`, until a top-level tag is outside `wanted`."""
        self.done = False
        self.offset = start
        """The offset of the next header."""
        self.position = start
        """The offset at which the bytes for the next `feed` must start."""
        self.ordered = True
        """Whether tags have been ascending and unique."""
        self.conformant = True
        """Whether no deviation from PS3.5 has been tolerated so far."""
        self.guessed_sign = False
        """Whether a VR has been chosen before Pixel Representation was read."""
        self.has_trailer = False
        """Whether bytes after the pixels were left unread, because they are not attributes."""
        self.events: list[Event] = []
        """The events of the latest `feed`, even if it then met damage."""
        self._count = 0
        self._skips = skips
        self._wanted = wanted
        self._shortcut = shortcut
        self._shortcut_from = 0  # so that the shortcut reads no byte twice
        self._compressed = encoding.compressed
        top = _Level(
            _DATA_SET, "", encoding.implicit, encoding.big, encoding.signed, encoding.charset
        )
        self._levels = [top]
        self._chunks: list[Chunk] = []
        self._base = start  # the offset of the first byte in `_chunks`
        self._needed = start + 8
        self._fragment: Fragment | None = None  # waiting for its tail
        self._closed_at = -1  # where a defined length last ran out
        self._past_pixels = False
        self._zeros = self._zeros_end = 0  # the length and the end of the latest run
        self._read = 0

    @property
    def missing(self) -> int:
        """The number of bytes that `feed` needs before it can make progress."""
        return self._needed - self.position

    def feed(self, data: Chunk) -> list[Event]:
        """Parse bytes that start at `position`, and return their events. Empty means the end."""
        self._chunks.append(data)
        self.position += len(data)
        if data and self.position < self._needed:
            return []
        buffer = b"".join(self._chunks)
        self.events = []
        try:
            while not self.done:
                self._step(buffer)
        except _Starved as starved:
            self._needed = starved.args[0]
            if not data:
                self._finish(buffer[self.offset - self._base :])
        # Keeping the bytes before the next header also proves that a skipped value is all there.
        keep = max(self.offset - _TAIL, self._base)
        self._chunks = [buffer[keep - self._base :]]
        self._base, self.position = keep, max(self.position, keep)
        self._check_limits()
        return self.events

    def skip_fragments(self, offset: int) -> None:
        """Go on at a later item of the open pixel data. The fragments before it yield no event."""
        if self._levels[-1].kind is _FRAGMENTS and offset > self.offset:
            self._fragment, self._chunks = None, []
            self.offset = self.position = self._base = offset
            self._needed = offset + 8

    def _step(self, buffer: bytes) -> None:
        level = self._levels[-1]
        if self.offset > self.position:
            raise _Starved(self.offset)
        if self.offset >= level.end:
            self._close(buffer)
            self._closed_at = self.offset
        elif level.kind is _DATA_SET:
            self._attributes(buffer, level)
        elif not self._take_shortcut(buffer, level):
            self._item(buffer, level)

    def _take_shortcut(self, buffer: bytes, level: _Level) -> bool:
        """Let the shortcut read a sequence's next items, and return whether it has read any."""
        if not self._shortcut or level.kind is not _SEQUENCE or self.offset < self._shortcut_from:
            return False
        if level.big or level.unknown or len(self._levels) > limits.NESTING:
            return False
        base, top_tag = self._base, self._levels[1].tag
        at, stop = self.offset - base, min(len(buffer), level.bound - base)
        if not (run := self._shortcut(top_tag, buffer, at, stop, level.implicit, level.charset)):
            return False
        self._shortcut_from = base + run.gave_up
        if run.items:
            self.events.append(JsonItems(level.path, level.tag, level.items + 1, run.text))
            level.items += run.items
            self._count += run.events - 1
            self._read += run.read
            self.offset = base + run.end
            if run.last_has_length:
                self._closed_at = self.offset
        return bool(run.items)

    def _attributes(self, buffer: bytes, level: _Level) -> None:
        """Read a run of short, ordinary attributes, and then one of any kind.

        The loop is the fast path. Nearly every attribute takes it, and so skips the checks in
        `_attribute`.
        """
        path, latest = level.path, level.tag
        if not (level.big or (latest < 0 and (level.unknown or not path))):
            append, charset, base = self.events.append, level.charset, self._base
            at, stop = self.offset - base, min(len(buffer), level.bound - base)
            last = _FIRST_PIXELS if path else min(self._wanted.stop, _FIRST_PIXELS)
            plain = plain_implicit if level.implicit else plain_explicit
            while at + 8 <= stop:
                tag, name, size = plain(buffer[at : at + 8])
                if not latest < tag < last or (end := at + size) > stop:
                    break
                append(Element(path, tag, name, buffer[at + 8 : end], charset))
                at, latest = end, tag
            self._read += base + at - self.offset
            self.offset, level.tag = base + at, latest
        if self.offset < level.end:
            self._attribute(buffer, level)

    def _attribute(self, buffer: bytes, level: _Level) -> None:
        head = self._peek(buffer, self.offset, 8)
        group, number, code, length = _HEADER[level.big](head)
        tag, start = group << 16 | number, self.offset + 8
        if not level.path and tag not in self._wanted:
            self.done = True
            return
        if group == 0xFFFE:
            self._delimiter(buffer, tag)
            return
        if self._past_pixels and not level.path and _is_filler(head, tag, level):
            self.done, self.has_trailer, self.conformant = True, True, False
            return
        if not tag and not any(head):
            self._zero_padding()
            return
        if level.tag < 0 and level.path:
            self._settle_item_encoding(level, code, length)
        name, big = _VRS.get(code), level.big
        if level.implicit or not (code.isalpha() and code.isupper()):
            self.conformant &= level.implicit
            name, (length,) = None, _LENGTH[big](head, 4)
        elif name in vr.LONG or (name is None and not length):
            (length,) = _LENGTH[big](self._peek(buffer, start, 4))
            start += 4
        unknown = name == "UN"
        if name is None or unknown:
            # What is stored as UN is little endian in any syntax (PS3.5 6.2.2).
            name, big = self._imply(buffer, level, tag, start, length, unknown), big and not unknown
        self._value(buffer, level, tag, name, start, length, big=big, unknown=unknown)
        self.ordered &= tag > level.tag
        level.tag = tag

    def _settle_item_encoding(self, level: _Level, code: bytes, length: int) -> None:
        """Decide from an item's first header whether it uses implicit VR, whatever its parent."""
        name = _VRS.get(code)
        if level.unknown:
            level.implicit = name is None or not (length or name in vr.LONG)
        elif not level.implicit and not (code.isalpha() and code.isupper()):
            level.implicit, self.conformant = True, False

    def _imply(
        self, buffer: bytes, level: _Level, tag: int, start: int, length: int, unknown: bool
    ) -> str:
        name = vr.implied(tag, length, signed=level.signed)
        if name == "US" and vr.listed(tag) == "US or SS":
            self.guessed_sign |= self._levels[0].tag < tags.PIXEL_REPRESENTATION
        if length == UNDEFINED or not (unknown or name == "SQ"):
            return name
        return (
            name if vr.fits(name, length, self._peek(buffer, start, min(length, _HEAD))) else "UN"
        )

    def _value(
        self,
        buffer: bytes,
        level: _Level,
        tag: int,
        name: str,
        start: int,
        length: int,
        *,
        big: bool,
        unknown: bool,
    ) -> None:
        end = self._end(start, length)
        if tag == tags.PIXEL_DATA and self._holds_fragments(buffer, start, length):
            self._open(_FRAGMENTS, start, end, tag=tag, big=level.big)
            self.events.append(Encapsulated(level.path, tag, start))
            return
        if name == "SQ" or length == UNDEFINED:
            self._open(_SEQUENCE, start, end, tag=tag, big=big).unknown = unknown
            self.events.append(Sequence(level.path, tag))
            return
        if length % vr.VALUE_SIZE.get(name, 1):
            name = "UN"  # The length is no multiple of the VR's value size, so keep the bytes.
        word = vr.WORD.get(name, 1) if big else 1
        if not tag & 0xFFFF or tag == tags.TRAILING_PADDING:
            self._count += 1
        elif length and tag in tags.PIXELS:
            self._past_pixels |= not level.path
            name = name if name in vr.BINARY else "OW"
            self.events.append(Bulk(level.path, tag, name, start, length, word))
        elif length > ALWAYS_READ and self._skips(tag, name, length):
            self.events.append(Bulk(level.path, tag, name, start, length, word))
        else:
            value = self._load(buffer, start, length)
            value = vr.swap(value, word) if word > 1 else value
            if tag == tags.CHARACTER_SET:
                level.charset = value[:ALWAYS_READ]
            elif tag == tags.PIXEL_REPRESENTATION:
                level.signed = value[:1] == b"\1"
            self.events.append(Element(level.path, tag, name, value, level.charset))
        self.offset = end

    def _holds_fragments(self, buffer: bytes, start: int, length: int) -> bool:
        if length == UNDEFINED:
            self.conformant &= self._compressed
            return True
        # Some writers give encapsulated pixels a defined length.
        found = (
            self._compressed and length >= 8 and vr.fits("SQ", length, self._peek(buffer, start, 4))
        )
        self.conformant &= not found
        return found

    def _item(self, buffer: bytes, level: _Level) -> None:
        head = self._peek(buffer, self.offset, 8)
        group, number, _, _ = _HEADER[level.big](head)
        tag, start, (length,) = group << 16 | number, self.offset + 8, _LENGTH[level.big](head, 4)
        if tag != tags.ITEM:
            self._delimiter(buffer, tag)
            return
        end = self._end(start, length)
        if level.kind is _SEQUENCE:
            level.items += 1
            item = Item(level.path, level.tag, level.items)
            self._open(_DATA_SET, start, end, tag=-1, big=level.big).path = item.inside
            self.events.append(item)
            return
        if length == UNDEFINED:
            raise self._damaged("a fragment of pixel data has no length")
        head = self._peek(buffer, start, min(length, 8))
        if not level.items and head.startswith(bytes(4)) and length <= limits.INLINE_VALUE_BYTES:
            head = self._peek(buffer, start, length)
        self._end_fragment(buffer)
        self._fragment = Fragment(level.path, level.tag, start, length, head, b"")
        level.items += 1
        self.offset = end

    def _end_fragment(self, buffer: bytes) -> None:
        if self._fragment:
            tail = self._peek(buffer, self.offset - _TAIL, _TAIL)
            self.events.append(msgspec.structs.replace(self._fragment, tail=tail))
            self._fragment = None

    def _delimiter(self, buffer: bytes, tag: int) -> None:
        level = self._levels[-1]
        in_item = level.kind is _DATA_SET and bool(level.path)
        in_sequence = level.kind is not _DATA_SET
        closes = in_item if tag == tags.ITEM_END else in_sequence
        if tag not in (tags.ITEM_END, tags.SEQUENCE_END):
            raise self._damaged("an item is out of place")
        if closes and (level.end in (_NO_END, self.offset + 8)):
            self._close(buffer)
        elif self.offset == self._closed_at or (self._past_pixels and len(self._levels) == 1):
            self.conformant = False  # a delimiter for what had already ended
            self._count += 1
        elif in_item and level.end == self._levels[-2].end == _NO_END:
            self.conformant = False  # the last item's own delimiter is missing
            self._close(buffer)
            self._close(buffer)
        else:
            raise self._damaged("a delimiter is out of place")
        self.offset = self._end(self.offset, 8)

    def _zero_padding(self) -> None:
        """Skip a few zeros after an attribute. A long run means that the file was not finished."""
        self.conformant = False
        self._count += 1
        self._zeros = 8 + (self._zeros if self.offset == self._zeros_end else 0)
        if self._zeros > _ZERO_PADDING:
            raise self._damaged("there are only zeros where attributes should follow")
        self.offset = self._zeros_end = self._end(self.offset, 8)

    def _open(self, kind: _Kind, start: int, end: int, *, tag: int, big: bool) -> _Level:
        if len(self._levels) > 2 * limits.NESTING:
            raise Damaged(f"Sequences nest deeper than the limit of {limits.NESTING}.")
        outer = self._levels[-1]
        inherited = outer.path, outer.implicit, big, outer.signed, outer.charset
        level = _Level(kind, *inherited, end, min(end, outer.bound), tag)
        level.unknown = outer.unknown and kind is _DATA_SET
        self._levels.append(level)
        self.offset = start
        return level

    def _close(self, buffer: bytes) -> None:
        level = self._levels.pop()
        if level.kind is _DATA_SET:
            sequence = self._levels[-1]
            self.events.append(ItemEnd(sequence.path, sequence.tag, sequence.items))
        elif level.kind is _SEQUENCE:
            self.events.append(SequenceEnd(level.path, level.tag))
        else:
            self._end_fragment(buffer)
            self.events.append(EncapsulatedEnd(level.path, level.tag, self.offset))
            self._past_pixels |= not level.path

    def _finish(self, rest: bytes) -> None:
        stray = len(rest) < 8 and (self._past_pixels or not any(rest))
        if len(self._levels) > 1 or self.offset > self.position or not stray:
            raise cut_short()
        self.conformant &= not rest
        self.done = True

    def _end(self, start: int, length: int) -> int:
        if length == UNDEFINED:
            return _NO_END
        if start + length > self._levels[-1].bound:
            raise self._damaged("a value runs past the end of its item or sequence")
        return start + length

    def _peek(self, buffer: bytes, offset: int, length: int) -> bytes:
        if offset + length > self.position:
            raise _Starved(offset + length)
        return buffer[offset - self._base : offset - self._base + length]

    def _load(self, buffer: bytes, offset: int, length: int) -> bytes:
        if length > limits.INLINE_VALUE_BYTES:
            raise self._damaged(
                f"a value that can't be bulk data is over the limit of "
                f"{limits.INLINE_VALUE_BYTES} bytes"
            )
        value = self._peek(buffer, offset, length)
        self._read += length + 8
        return value

    def _check_limits(self) -> None:
        self._count += len(self.events)
        if self._count > limits.ELEMENTS:
            raise Damaged(f"The data set is over the limit of {limits.ELEMENTS} elements.")
        if self._read > limits.HEADER_BYTES:
            raise Damaged(f"The header is over the limit of {limits.HEADER_BYTES} bytes.")
        # Sorting holds the whole data set.
        large = self._count > limits.UNORDERED_ELEMENTS or self._read > limits.UNORDERED_BYTES
        if large and not self.ordered:
            raise Damaged(
                f"Tags are out of order in a data set over the limit of {limits.UNORDERED_ELEMENTS}"
                f" elements or {limits.UNORDERED_BYTES} bytes. Rewrite the file, for example with "
                "DCMTK's dcmconv."
            )

    def _damaged(self, what: str) -> Damaged:
        return Damaged(f"The data set is damaged at byte {self.offset}: {what}.")
