"""Command sets, which are always Implicit VR Little Endian (PS3.7 6.3.1 and annex E)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from gateway.dimse.errors import ProtocolViolation

_HEADER = struct.Struct("<HHI")
_LONG_VRS = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
_DATA_SET_TYPE = 0x0800
_NO_DATA_SET = 0x0101
_FAILED_SOP_INSTANCE_UID_LIST = (0x0008, 0x0058)

RESPONSE = 0x8000
"""The bit that turns a request's Command Field into its response's."""


class CommandField(IntEnum):
    STORE = 0x0001
    GET = 0x0010
    FIND = 0x0020
    MOVE = 0x0021
    ECHO = 0x0030
    CANCEL = 0x0FFF


@dataclass(frozen=True, slots=True)
class Command:
    verb: int
    has_data: bool = False
    sop_class: str | None = None
    message_id: int | None = None
    responding_to: int | None = None
    destination: str | None = None
    priority: int | None = None
    status: int | None = None
    comment: str | None = None
    sop_instance: str | None = None
    remaining: int | None = None
    completed: int | None = None
    failed: int | None = None
    warned: int | None = None


_FIELDS = {
    0x0002: ("sop_class", "UI"),
    0x0100: ("verb", "US"),
    0x0110: ("message_id", "US"),
    0x0120: ("responding_to", "US"),
    0x0600: ("destination", "AE"),
    0x0700: ("priority", "US"),
    _DATA_SET_TYPE: ("has_data", "US"),
    0x0900: ("status", "US"),
    0x0902: ("comment", "LO"),
    0x1000: ("sop_instance", "UI"),
    0x1020: ("remaining", "US"),
    0x1021: ("completed", "US"),
    0x1022: ("failed", "US"),
    0x1023: ("warned", "US"),
}


def encode_command(command: Command) -> bytes:
    body = bytearray()
    for element, (name, vr) in _FIELDS.items():
        value = getattr(command, name)
        if element == _DATA_SET_TYPE:
            value = 1 if value else _NO_DATA_SET
        if value is None:
            continue
        raw = value.to_bytes(2, "little") if vr == "US" else value.encode("latin-1", "replace")
        if len(raw) % 2:
            raw += b"\0" if vr == "UI" else b" "
        body += _HEADER.pack(0, element, len(raw)) + raw
    return _HEADER.pack(0, 0, 4) + len(body).to_bytes(4, "little") + body


def decode_command(data: bytes) -> Command:
    fields: dict[str, Any] = {}
    for (group, element), raw in _elements(data, explicit=False):
        if group == 0 and element in _FIELDS and raw:
            name, vr = _FIELDS[element]
            # Some archives give a counter two values. The first is the count.
            fields[name] = int.from_bytes(raw[:2], "little") if vr == "US" else _text(raw)
    if "verb" not in fields:
        raise ProtocolViolation("a command without a Command Field")
    fields["has_data"] = fields.get("has_data", _NO_DATA_SET) != _NO_DATA_SET
    return Command(**fields)


def failed_instances(identifier: bytes, *, explicit: bool) -> tuple[str, ...]:
    """The UIDs that a retrieve's response lists as failed (PS3.4 C.4.2.1.4.2), if legible."""
    try:
        for tag, raw in _elements(identifier, explicit=explicit):
            if tag == _FAILED_SOP_INSTANCE_UID_LIST:
                return tuple(filter(None, map(_text, raw.split(b"\\"))))
    except ProtocolViolation:
        pass  # The list only adds detail to the status and the counters.
    return ()


def _elements(data: bytes, *, explicit: bool) -> Iterator[tuple[tuple[int, int], bytes]]:
    position = 0
    while position < len(data):
        start = position + _HEADER.size
        if start > len(data):
            raise ProtocolViolation("a message that ends within an element's header")
        group, element, length = _HEADER.unpack_from(data, position)
        if explicit and data[position + 4 : position + 6] in _LONG_VRS:
            length, start = int.from_bytes(data[start : start + 4], "little"), start + 4
        elif explicit:
            length >>= 16
        position = start + length
        if position > len(data):
            raise ProtocolViolation("a message that ends within an element's value")
        yield (group, element), data[start:position]


def _text(raw: bytes) -> str:
    return raw.decode("latin-1").strip("\0 ")
