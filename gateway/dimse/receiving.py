"""Incoming C-STOREs, whether they answer a C-GET or reach the listener."""

from dataclasses import dataclass
from time import monotonic
from typing import Protocol

from gateway.dimse.commands import RESPONSE, Command
from gateway.dimse.errors import TransferAborted
from gateway.dimse.messages import Message
from gateway.dimse.provider import Link
from gateway.errors import GatewayError


@dataclass(frozen=True, slots=True)
class Incoming:
    """An instance as its sender announced it."""

    sop_class: str
    sop_instance: str
    """It may be cut to 64 characters, so only the data set tells which instance this is."""
    syntax: str
    lossy_by_choice: bool = False
    """Whether we accepted a lossy syntax although the sender also offered a lossless one."""
    associated_at: float = 0.0
    """When its association was opened, by `time.monotonic`."""
    waited: float | None = None
    """The seconds since we answered the previous C-STORE on this association."""


class Sink(Protocol):
    """Takes one data set, without File Meta. Exactly one of `finish` and `fail` is called."""

    async def write(self, data: bytes) -> None:
        """Take the next bytes. While this waits, so does the sender."""

    async def finish(self) -> int:
        """The data set is whole. Return the status for the sender."""

    async def commit(self) -> None:
        """Do what the sender need not wait for. It follows `finish`, once the status is sent."""

    def fail(self, error: GatewayError) -> None:
        """The data set will never be whole."""


class Receiver(Protocol):
    async def __call__(self, incoming: Incoming, /) -> Sink | int:
        """Give a sink, or a status to refuse with. Time spent here is not the peer's silence."""


async def receive(link: Link, request: Message, receiver: Receiver) -> int:
    """Hand a C-STORE's data set to the receiver, respond, and return the status that was sent."""
    command = request.command
    if not command.has_data or not command.sop_instance:
        raise link.violation("a C-STORE without a data set or its UID")
    link.unanswered = request
    context = link.terms.contexts[request.context_id]
    incoming = Incoming(
        command.sop_class or context.sop_class,
        command.sop_instance,
        context.syntax,
        context.lossy_by_choice,
        link.opened_at,
        None if link.responded_at is None else monotonic() - link.responded_at,
    )
    sink = await receiver(incoming)
    if isinstance(sink, int):
        await link.skip_data()
        respond(link, request, sink)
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
        sink.fail(TransferAborted())
        raise
    respond(link, request, status := await sink.finish())
    await sink.commit()
    return status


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
    link.unanswered, link.responded_at = None, monotonic()
