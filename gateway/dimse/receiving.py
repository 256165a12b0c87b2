"""Incoming C-STOREs, whether they answer a C-GET or reach the listener."""

from dataclasses import dataclass
from typing import Protocol

from gateway.dimse.commands import RESPONSE, Command
from gateway.dimse.link import Link
from gateway.dimse.messages import Message
from gateway.errors import ArchiveFault, GatewayError


@dataclass(frozen=True, slots=True)
class Incoming:
    """An instance as its sender announced it."""

    sop_class: str
    sop_instance: str
    syntax: str


class Sink(Protocol):
    """Takes one data set, without File Meta. Exactly one of `finish` and `fail` is called."""

    async def write(self, data: bytes) -> None:
        """Take the next bytes. While this waits, so does the sender."""

    async def finish(self) -> int:
        """The data set is whole. Return the status for the sender."""

    def fail(self, error: GatewayError) -> None:
        """The data set will never be whole."""


class Receiver(Protocol):
    async def __call__(self, incoming: Incoming, /) -> Sink | int:
        """Give a sink, or a status to refuse with. Time spent here is not the peer's silence."""


def given_up() -> ArchiveFault:
    return ArchiveFault("The transfer from the PACS was given up before its end.")


async def receive(link: Link, request: Message, receiver: Receiver) -> int:
    """Hand a C-STORE's data set to the receiver, and return the status to `respond` with."""
    command = request.command
    if not command.has_data or not command.sop_instance:
        raise link.violation("a C-STORE without a data set or its UID")
    context = link.terms.contexts[request.context_id]
    sink = await receiver(
        Incoming(command.sop_class or context.sop_class, command.sop_instance, context.syntax)
    )
    if isinstance(sink, int):
        await link.skip_data()
        return sink
    try:
        while link.in_data_set:
            if data := await link.data():
                await sink.write(data)
    except GatewayError as error:
        sink.fail(error)
        raise
    except BaseException:
        # The sink's readers are other tasks, to which our cancellation means nothing.
        sink.fail(given_up())
        raise
    return await sink.finish()


def respond(link: Link, request: Message, status: int) -> None:
    command = request.command
    response = Command(
        command.verb | RESPONSE,
        sop_class=command.sop_class,
        responding_to=command.message_id or 0,
        status=status,
        sop_instance=command.sop_instance,
    )
    link.send(request.context_id, response)
