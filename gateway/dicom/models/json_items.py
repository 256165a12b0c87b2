"""Writes plain sequence items straight to JSON, without an event for each attribute.

An enhanced image has an item for every frame, and nearly all of its header is in them. An item is
plain if it holds only short, ordinary attributes in tag order, and sequences of plain items. Any
other item is left to the scanner, so the JSON is always what `JsonWriter` makes of its events.
"""

import struct
from collections.abc import Container
from typing import NamedTuple

from gateway.dicom import tags, vr
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.models.json_model import remembered_member
from gateway.dicom.parse.scanner import UNDEFINED, ItemRun, plain_explicit, plain_implicit

_HEADER = struct.Struct("<II").unpack_from
_LENGTH = struct.Struct("<I").unpack_from
# Tags as `_HEADER` reads them, with the element number in the high half.
_ITEM, _ITEM_END, _SEQUENCE_END = 0xE000FFFE, 0xE00DFFFE, 0xE0DDFFFE
_FIRST_PIXELS = min(tags.PIXELS)
_DEPTH = 16
_REMEMBERED_SEQUENCES, _REMEMBERED_BYTES = 64, 1024


class _Written(NamedTuple):
    """One sequence as it was first met. Most functional groups repeat from frame to frame."""

    data: bytes
    pieces: list[bytes]
    events: int
    read: int


class _NotPlain(Exception):
    """The item is not plain, or not all in the buffer. `args[0]` is where that showed."""


class ItemTranscriber:
    """The `ItemShortcut` of one scan. Its fields describe the call that is under way."""

    def __init__(self, rules: BulkRules) -> None:
        self.excluded: Container[int] = ()
        """The top-level sequences whose events the caller needs."""
        self._longest = 8 + rules.shortest
        self._buffer = self._charset = b""
        self._implicit = False
        self._pieces: list[bytes] = []
        self._events = self._read = 0
        self._written: dict[int, _Written] = {}
        """The sequences directly in the items of this call, by tag."""

    def __call__(
        self, top_tag: int, buffer: bytes, at: int, stop: int, implicit: bool, charset: bytes
    ) -> ItemRun | None:
        if top_tag in self.excluded:
            return None
        self._buffer, self._implicit, self._charset = buffer, implicit, charset
        self._pieces = pieces = []
        self._events = self._read = events = read = items = kept = 0
        defined, gave_up = False, 0
        try:
            while at + 8 <= stop:
                tag, length = _HEADER(buffer, at)
                if tag != _ITEM:
                    break
                pieces.append(b",{")
                at = self._item(at + 8, length, stop, _DEPTH)
                items, defined = items + 1, length != UNDEFINED
                events, read, kept = self._events, self._read, len(pieces)
        except _NotPlain as not_plain:
            gave_up = not_plain.args[0]
        self._buffer, self._pieces, self._written = b"", [], {}
        return ItemRun(b"".join(pieces[:kept])[1:], items, at, events, read, defined, gave_up)

    def _item(self, at: int, length: int, stop: int, depth: int) -> int:
        """Write the content and the end of the item whose value is at `at`, and return its end."""
        if length != UNDEFINED:
            if at + length > stop:
                raise _NotPlain(at)
            stop = at + length
        buffer, pieces, latest, separator = self._buffer, self._pieces, -1, b""
        plain = plain_implicit if self._implicit else plain_explicit
        while at + 8 <= stop:
            tag, name, size = plain(buffer[at : at + 8])
            if latest < tag < _FIRST_PIXELS and size <= self._longest and at + size <= stop:
                value = buffer[at + 8 : at + size]
                pieces += separator, remembered_member(tag, name, value, self._charset)
                at += size
                self._events += 1
                self._read += size
            else:
                swapped, size = _HEADER(buffer, at)
                if swapped == _ITEM_END and length == UNDEFINED:
                    length, stop = 0, (at := at + 8)
                    break
                tag = (swapped & 0xFFFF) << 16 | swapped >> 16
                if not (latest < tag < _FIRST_PIXELS and depth):
                    raise _NotPlain(at)
                pieces.append(b'%s"%08X":{"vr":"SQ"' % (separator, tag))
                sequence = self._group if depth == _DEPTH else self._sequence
                at = sequence(tag, at, size, stop, depth - 1)
            latest, separator = tag, b","
        if at != stop or length == UNDEFINED:
            raise _NotPlain(at)
        pieces.append(b"}")
        self._events += 2
        return at

    def _group(self, tag: int, at: int, length: int, stop: int, depth: int) -> int:
        """Do what `_sequence` does, but copy the JSON if an earlier item had the same bytes."""
        if (last := self._written.get(tag)) and self._buffer.startswith(last.data, at, stop):
            self._pieces += last.pieces
            self._events += last.events
            self._read += last.read
            return at + len(last.data)
        first, events, read = len(self._pieces), self._events, self._read
        end = self._sequence(tag, at, length, stop, depth)
        if (
            not last
            and end - at <= _REMEMBERED_BYTES
            and len(self._written) < _REMEMBERED_SEQUENCES
        ):
            counts = self._events - events, self._read - read
            self._written[tag] = _Written(self._buffer[at:end], self._pieces[first:], *counts)
        return end

    def _sequence(self, tag: int, at: int, length: int, stop: int, depth: int) -> int:
        """Write the items and the end of the sequence whose header is at `at`, if it is one."""
        buffer, pieces, opening = self._buffer, self._pieces, b',"Value":[{'
        if self._implicit and vr.listed(tag) == "SQ":
            at += 8
        elif not self._implicit and buffer.startswith(b"SQ", at + 4) and at + 12 <= stop:
            (length,), at = _LENGTH(buffer, at + 8), at + 12
        else:
            raise _NotPlain(at)
        if length != UNDEFINED:
            if at + length > stop:
                raise _NotPlain(at)
            stop = at + length
        while at + 8 <= stop:
            swapped, size = _HEADER(buffer, at)
            if swapped == _SEQUENCE_END and length == UNDEFINED:
                length, stop = 0, (at := at + 8)
                break
            if swapped != _ITEM:
                raise _NotPlain(at)
            pieces.append(opening)
            at, opening = self._item(at + 8, size, stop, depth), b",{"
        if at != stop or length == UNDEFINED:
            raise _NotPlain(at)
        pieces.append(b"]}" if opening == b",{" else b"}")
        self._events += 2
        return at
