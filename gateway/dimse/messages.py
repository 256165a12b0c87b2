"""Reassembles PDVs into DIMSE messages: a command set, then perhaps a data set (PS3.8 annex E)."""

from collections.abc import Iterable
from typing import NamedTuple

from gateway import limits
from gateway.dimse.commands import Command, decode_command
from gateway.dimse.errors import ProtocolViolation
from gateway.dimse.pdu import ControlPdu, PduReader, PdvFragment


class Message(NamedTuple):
    """The start of a message. If it has a data set, `DataSetFragment` events follow."""

    context_id: int
    command: Command


class DataSetFragment(NamedTuple):
    """The next bytes of the current message's data set."""

    payload: bytes
    is_last: bool


Event = ControlPdu | Message | DataSetFragment


class MessageReader:
    """A parser that turns the bytes of one association into events.

    It holds at most one incomplete command set, and no data set. Each call of `feed` returns at
    most one `DataSetFragment` for each data set. It can't be used after it has raised.
    """

    def __init__(self) -> None:
        self._pdus = PduReader()
        self._command = bytearray()
        self._context_id: int | None = None
        self._in_data_set = False

    def feed(self, chunks: Iterable[bytes]) -> list[Event]:
        events: list[Event] = []
        run: list[memoryview] = []

        def end_run(is_last: bool) -> None:
            if run:
                events.append(DataSetFragment(b"".join(run), is_last))
                run.clear()

        for chunk in chunks:
            for item in self._pdus.feed(chunk):
                if isinstance(item, ControlPdu):
                    end_run(is_last=False)
                    events.append(item)
                    continue
                self._check_order(item)
                if item.is_command:
                    events += self._add_to_command(item)
                else:
                    run.append(item.data)
                    if item.is_last:
                        end_run(is_last=True)
                        self._context_id, self._in_data_set = None, False
        end_run(is_last=False)
        return events

    def _check_order(self, fragment: PdvFragment) -> None:
        if fragment.is_command and self._in_data_set:
            raise ProtocolViolation("a command in the midst of a data set")
        if not fragment.is_command and not self._in_data_set:
            raise ProtocolViolation("a data set that no command announced")
        if self._context_id not in (None, fragment.context_id):
            raise ProtocolViolation("one message in two presentation contexts")
        self._context_id = fragment.context_id

    def _add_to_command(self, fragment: PdvFragment) -> list[Message]:
        self._command += fragment.data
        if len(self._command) > limits.DIMSE_MESSAGE_BYTES:
            raise ProtocolViolation(f"a command of over {limits.DIMSE_MESSAGE_BYTES} bytes")
        if not fragment.is_last:
            return []
        command = decode_command(bytes(self._command))
        self._command.clear()
        self._in_data_set = command.has_data_set
        if not command.has_data_set:
            self._context_id = None
        return [Message(fragment.context_id, command)]
