"""Events back to bytes, as Explicit VR Little Endian (PS3.5 7.1.2).

Sequences and items get undefined lengths, so nothing has to be measured or held.
"""

import struct
from functools import lru_cache

from gateway.dicom import tags, vr
from gateway.dicom.parse.events import Element, Event, Item, ItemEnd, Sequence, SequenceEnd
from gateway.dicom.parse.scanner import UNDEFINED

_SHORT = struct.Struct("<HH2sH")
_LONG = struct.Struct("<HH2s2xI")
_BARE = struct.Struct("<HHI")
_LONGEST_SHORT_VALUE = 0xFFFE


def bare_header(tag: int, length: int) -> bytes:
    """Return the header of an item, a delimiter, or an attribute in Implicit VR."""
    return _BARE.pack(tag >> 16, tag & 0xFFFF, length)


SEQUENCE_END = bare_header(tags.SEQUENCE_END, 0)
_MARKS = {
    Item: bare_header(tags.ITEM, UNDEFINED),
    ItemEnd: bare_header(tags.ITEM_END, 0),
    SequenceEnd: SEQUENCE_END,
}


@lru_cache(maxsize=4096)
def header(tag: int, representation: str, length: int) -> bytes:
    """Return the header for a value of `length` bytes that `padding` will follow."""
    if length != UNDEFINED:
        length += length % 2
    if representation not in vr.LONG and length > _LONGEST_SHORT_VALUE:
        representation = "UN"  # PS3.5 6.2.2
    layout = _LONG if representation in vr.LONG else _SHORT
    return layout.pack(tag >> 16, tag & 0xFFFF, representation.encode(), length)


def padding(representation: str, length: int) -> bytes:
    if not length % 2:
        return b""
    return b"\0" if representation in vr.BINARY or representation == "UI" else b" "


def encode(event: Event) -> bytes:
    """Return the bytes of an event that has its value at hand."""
    if isinstance(event, Element):
        value = event.value + padding(event.vr, 1) if len(event.value) % 2 else event.value
        return header(event.tag, event.vr, len(value)) + value
    if isinstance(event, Sequence):
        return header(event.tag, "SQ", UNDEFINED)
    return _MARKS[type(event)]
