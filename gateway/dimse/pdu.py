"""Upper layer framing: bytes to PDUs and message fragments, and back (PS3.8 9.3)."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from gateway import limits
from gateway.dimse.errors import ProtocolViolation

# Big endian whatever the transfer syntax (PS3.8 9.3.1).
PDU_HEADER = struct.Struct(">BxI")
PDV_HEADER = struct.Struct(">IBB")
# A PDV's length counts its context ID and its message control header, with these bits (PS3.8 E.2).
_COMMAND, _LAST = 1, 2

MAX_LENGTH = limits.MIB
"""The longest P-DATA-TF that we advertise or send. We read up to `limits.PDU_BYTES`."""


class PduType(IntEnum):
    """The values of a PDU's first byte (PS3.8 9.3.1)."""

    ASSOCIATE_RQ = 1
    ASSOCIATE_AC = 2
    ASSOCIATE_RJ = 3
    P_DATA_TF = 4
    RELEASE_RQ = 5
    RELEASE_RP = 6
    ABORT = 7


_PDU_TYPES = {pdu_type.value: pdu_type for pdu_type in PduType}


class ControlPdu(NamedTuple):
    """A PDU that opens, releases or aborts an association: any type but P-DATA-TF."""

    pdu_type: PduType
    body: bytes = bytes(4)

    def encode(self) -> bytes:
        return PDU_HEADER.pack(self.pdu_type, len(self.body)) + self.body


class PdvFragment(NamedTuple):
    """The part of one presentation data value (PDV) that a read delivered."""

    context_id: int
    is_command: bool
    is_last: bool
    data: memoryview


def encode_data(
    context_id: int, data: bytes, max_length: int, *, command: bool, last: bool = True
) -> bytes:
    """Return P-DATA-TF PDUs for part of a message. Each has one PDV, as some peers require."""
    step = (min(max_length or MAX_LENGTH, MAX_LENGTH) - PDV_HEADER.size) & ~1
    view = memoryview(data)
    pieces: list[bytes | memoryview] = []
    for start in range(0, len(view) or 1, step):
        piece = view[start : start + step]
        control_header = _COMMAND * command | _LAST * (last and start + step >= len(view))
        pieces += (
            PDU_HEADER.pack(PduType.P_DATA_TF, PDV_HEADER.size + len(piece)),
            PDV_HEADER.pack(len(piece) + 2, context_id, control_header),
            piece,
        )
    return b"".join(pieces)


class PduReader:
    """A parser of PDUs, whose input may be cut anywhere.

    It holds only an incomplete header or control PDU. The values in P-DATA-TF pass through as views
    of the input.
    """

    def __init__(self) -> None:
        self._held = bytearray()
        self._pdu_type: PduType | None = None
        self._pdu_left = 0
        self._pdv_left = 0
        self._context_id = 0
        self._control_header = 0

    def feed(self, data: bytes) -> Iterator[ControlPdu | PdvFragment]:
        view = memoryview(data)
        while view:
            if self._pdv_left:
                piece, view = view[: self._pdv_left], view[self._pdv_left :]
                yield self._fragment(piece)
                continue
            missing = self._unit_size() - len(self._held)
            if len(view) < missing:
                self._held += view
                return
            unit, view = b"".join((self._held, view[:missing])), view[missing:]
            self._held.clear()
            if self._pdu_type is None:
                pdu_type = self._begin_pdu(unit)
                if self._pdu_left:
                    self._pdu_type = pdu_type
                elif pdu_type is not PduType.P_DATA_TF:
                    yield ControlPdu(pdu_type, b"")
            elif self._pdu_type is PduType.P_DATA_TF:
                self._begin_pdv(unit)
                if not self._pdv_left:
                    yield self._fragment(view[:0])
            else:
                pdu_type, self._pdu_type = self._pdu_type, None
                yield ControlPdu(pdu_type, unit)

    def _unit_size(self) -> int:
        """Return the size of the next header or control PDU body, which is parsed whole."""
        if self._pdu_type is None:
            return PDU_HEADER.size
        return PDV_HEADER.size if self._pdu_type is PduType.P_DATA_TF else self._pdu_left

    def _begin_pdu(self, header: bytes) -> PduType:
        pdu_type, length = PDU_HEADER.unpack(header)
        if pdu_type not in _PDU_TYPES:
            raise ProtocolViolation("bytes that are no PDU (check the port, and the use of TLS)")
        limit = limits.PDU_BYTES if pdu_type == PduType.P_DATA_TF else limits.DIMSE_MESSAGE_BYTES
        if length > limit:
            raise ProtocolViolation(f"a PDU of {length} bytes, past the limit of {limit}")
        self._pdu_left = length
        return _PDU_TYPES[pdu_type]

    def _begin_pdv(self, header: bytes) -> None:
        length, self._context_id, self._control_header = PDV_HEADER.unpack(header)
        self._pdv_left = length - 2
        self._pdu_left -= PDV_HEADER.size + self._pdv_left
        if self._pdv_left < 0 or self._pdu_left < 0 or 0 < self._pdu_left < PDV_HEADER.size:
            raise ProtocolViolation("a PDV that doesn't fit its PDU")
        if not self._pdu_left:
            self._pdu_type = None

    def _fragment(self, data: memoryview) -> PdvFragment:
        self._pdv_left -= len(data)
        is_last = bool(self._control_header & _LAST) and not self._pdv_left
        return PdvFragment(self._context_id, bool(self._control_header & _COMMAND), is_last, data)
