"""The DIMSE service provider, which sends and receives messages for either side (PS3.7 8)."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable
from time import monotonic

from gateway import limits
from gateway.dicom.parse.reader import Chunk
from gateway.dimse.commands import Command, encode_command
from gateway.dimse.connection import Connection
from gateway.dimse.errors import AssociationLost, ProtocolViolation, Released
from gateway.dimse.messages import DataSetFragment, Event, Message, MessageReader
from gateway.dimse.negotiation import AssociationParameters
from gateway.dimse.pdu import ControlPdu, PduType, encode_data
from gateway.dimse.progress import Progress
from gateway.errors import ArchiveFault

_WRITE_BYTES = 256 * limits.KIB


class DimseProvider:
    """The sender and receiver of one association's messages.

    One task receives at a time. A receive may be cancelled without losing data, and one that fails
    ends the association. Only messages in accepted presentation contexts are returned.
    """

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.parameters = AssociationParameters({}, 0)
        self.in_data_set = False
        """Whether the last message has a data set that is not yet fully read."""
        self.outstanding_store: Message | None = None
        """The C-STORE request that has yet to get its response."""
        self.opened_at = monotonic()
        self.responded_at: float | None = None
        self._reader = MessageReader()
        self._events: deque[Event] = deque()

    @property
    def has_unread(self) -> bool:
        return bool(self._events) or self.connection.has_unread

    async def receive_control(self) -> ControlPdu:
        """Read a PDU that opens or releases the association."""
        event = await self._next()
        if not isinstance(event, ControlPdu):
            raise self.violation("a message out of turn")
        return event

    async def receive_message(self, progress: Progress | None = None) -> Message:
        """Read the next command set, skipping any unread data set of the previous message."""
        await self.skip_data()
        await self.connection.drain()
        event = await self._next(progress)
        if isinstance(event, ControlPdu) and event.pdu_type is PduType.RELEASE_RQ:
            self.connection.write(ControlPdu(PduType.RELEASE_RP).encode())
            self._close()
            raise Released("The PACS released the association early. Its log may tell why.")
        if not isinstance(event, Message):
            raise self.violation("a PDU out of turn")
        if event.context_id not in self.parameters.contexts:
            raise self.violation("a message in a presentation context that was not agreed")
        self.in_data_set = event.command.has_data_set
        return event

    async def receive_data(self) -> bytes:
        """Read as much of the data set as has arrived."""
        event = await self._next()
        if not isinstance(event, DataSetFragment):
            raise self.violation("a data set without its end")
        self.in_data_set = not event.is_last
        return event.payload

    async def skip_data(self) -> None:
        while self.in_data_set:
            await self.receive_data()

    async def receive_identifier(self) -> bytes:
        """Read a small data set whole. It is empty if the message has none."""
        whole = bytearray()
        while self.in_data_set:
            whole += await self.receive_data()
            if len(whole) > limits.DIMSE_MESSAGE_BYTES:
                raise self.violation(f"an identifier of over {limits.DIMSE_MESSAGE_BYTES} bytes")
        return bytes(whole)

    def send(self, context_id: int, command: Command, identifier: bytes | None = None) -> None:
        """Send a message in one write."""
        length = self.parameters.max_length
        pdus = encode_data(context_id, encode_command(command), length, command=True)
        if identifier is not None:
            pdus += encode_data(context_id, identifier, length, command=False)
        self.connection.write(pdus)

    async def send_data_set(
        self, context_id: int, chunks: AsyncIterable[Chunk], *, pad: bool
    ) -> None:
        """Send a data set in large writes of even length, whatever the size of its chunks."""
        length = self.parameters.max_length
        held = bytearray()
        async for chunk in chunks:
            held += chunk
            # Some bytes always stay behind, so that the last fragment is never empty.
            while len(held) > _WRITE_BYTES:
                batch = bytes(held[:_WRITE_BYTES])
                del held[:_WRITE_BYTES]
                self.connection.write(
                    encode_data(context_id, batch, length, command=False, last=False)
                )
                await self.connection.drain()
                await asyncio.sleep(0)  # Neither a fast source nor a fast peer ever yields.
                if self.connection.closed:
                    raise AssociationLost(
                        "The PACS ended the association in the midst of an instance."
                    )
        if pad and len(held) % 2:
            held.append(0)
        self.connection.write(encode_data(context_id, bytes(held), length, command=False))

    def abort(self) -> None:
        self.connection.write(ControlPdu(PduType.ABORT).encode())
        self._close()

    def violation(self, what: str) -> ProtocolViolation:
        """Abort, and return the error to raise."""
        self.abort()
        return ProtocolViolation(what)

    def _close(self) -> None:
        self._events.clear()
        self.connection.close()

    async def _next(self, progress: Progress | None = None) -> Event:
        try:
            while not self._events:
                self._events += self._reader.feed(await self.connection.read(progress))
        except ArchiveFault:
            self.abort()
            raise
        event = self._events.popleft()
        if isinstance(event, ControlPdu) and event.pdu_type is PduType.ABORT:
            self._close()
            raise AssociationLost("The PACS aborted the association. Its log may tell why.")
        return event
