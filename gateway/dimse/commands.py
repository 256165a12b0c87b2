"""Command sets, which are always Implicit VR Little Endian (PS3.7 6.3.1 and annex E)."""

import struct
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from gateway.dicom.parse.scanner import TruncatedElement, flat_elements
from gateway.dimse.errors import ProtocolViolation

_HEADER = struct.Struct("<HHI")
_DATA_SET_TYPE = 0x0800
_NO_DATA_SET = 0x0101
_FAILED_SOP_INSTANCE_UID_LIST = 0x00080058

RESPONSE = 0x8000
"""The bit that turns a request's Command Field into its response's."""


class CommandField(IntEnum):
    """The values of Command Field (0000,0100) for the DIMSE-C requests (PS3.7 E.1)."""

    C_STORE_RQ = 0x0001
    C_GET_RQ = 0x0010
    C_FIND_RQ = 0x0020
    C_MOVE_RQ = 0x0021
    C_ECHO_RQ = 0x0030
    C_CANCEL_RQ = 0x0FFF


@dataclass(frozen=True, slots=True)
class Command:
    """A command set. An element that is absent or empty is None (PS3.7 E.1).

    `remaining`, `completed`, `failed` and `warning` are the numbers of sub-operations.
    """

    command_field: int
    has_data_set: bool = False
    affected_sop_class_uid: str | None = None
    message_id: int | None = None
    message_id_being_responded_to: int | None = None
    move_destination: str | None = None
    priority: int | None = None
    status: int | None = None
    error_comment: str | None = None
    affected_sop_instance_uid: str | None = None
    remaining: int | None = None
    completed: int | None = None
    failed: int | None = None
    warning: int | None = None


# Command elements are in group 0000, so each element number is also the whole tag.
_FIELDS = {
    0x0002: ("affected_sop_class_uid", "UI"),
    0x0100: ("command_field", "US"),
    0x0110: ("message_id", "US"),
    0x0120: ("message_id_being_responded_to", "US"),
    0x0600: ("move_destination", "AE"),
    0x0700: ("priority", "US"),
    _DATA_SET_TYPE: ("has_data_set", "US"),
    0x0900: ("status", "US"),
    0x0902: ("error_comment", "LO"),
    0x1000: ("affected_sop_instance_uid", "UI"),
    0x1020: ("remaining", "US"),
    0x1021: ("completed", "US"),
    0x1022: ("failed", "US"),
    0x1023: ("warning", "US"),
}


def encode_command(command: Command) -> bytes:
    """Return a command set's bytes, starting with Command Group Length."""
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
    """Parse a command set. Unknown elements are ignored, and any order is accepted."""
    fields: dict[str, Any] = {}
    try:
        for tag, raw in flat_elements(data, implicit=True):
            if tag in _FIELDS and raw:
                name, vr = _FIELDS[tag]
                # Some archives give a counter two values. The first is the count.
                fields[name] = int.from_bytes(raw[:2], "little") if vr == "US" else _text(raw)
    except TruncatedElement as error:
        raise ProtocolViolation(f"a message that ends within an element's {error.part}") from None
    if "command_field" not in fields:
        raise ProtocolViolation("a command without a Command Field")
    fields["has_data_set"] = fields.get("has_data_set", _NO_DATA_SET) != _NO_DATA_SET
    return Command(**fields)


def failed_instances(identifier: bytes, *, explicit: bool) -> tuple[str, ...]:
    """Return a response's Failed SOP Instance UID List, if it is readable (PS3.4 C.4.2.1.4.2)."""
    with suppress(TruncatedElement):  # The list only adds detail to the status and the counters.
        for tag, raw in flat_elements(identifier, implicit=not explicit):
            if tag == _FAILED_SOP_INSTANCE_UID_LIST:
                return tuple(filter(None, map(_text, raw.split(b"\\"))))
    return ()


def _text(raw: bytes) -> str:
    return raw.decode("latin-1").strip("\0 ")
