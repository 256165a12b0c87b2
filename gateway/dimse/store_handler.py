"""Incoming C-STOREs, whether they answer a C-GET or reach the listener."""

from dataclasses import dataclass
from time import monotonic
from typing import Protocol

from gateway.dimse.commands import RESPONSE, Command
from gateway.dimse.errors import TransferAborted
from gateway.dimse.messages import Message
from gateway.dimse.provider import DimseProvider
from gateway.errors import GatewayError


@dataclass(frozen=True, slots=True)
class StoreRequest:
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


class StoreHandler(Protocol):
    async def __call__(self, incoming: StoreRequest, /) -> Sink | int:
        """Give a sink, or a status to refuse with. Time spent here is not the peer's silence."""


async def receive(provider: DimseProvider, request: Message, handler: StoreHandler) -> int:
    """Hand a C-STORE's data set to the handler, respond, and return the status that was sent."""
    command = request.command
    if not command.has_data_set or not command.affected_sop_instance_uid:
        raise provider.violation("a C-STORE without a data set or its UID")
    provider.outstanding_store = request
    context = provider.parameters.contexts[request.context_id]
    incoming = StoreRequest(
        command.affected_sop_class_uid or context.sop_class,
        command.affected_sop_instance_uid,
        context.syntax,
        context.lossy_by_choice,
        provider.opened_at,
        None if provider.responded_at is None else monotonic() - provider.responded_at,
    )
    sink = await handler(incoming)
    if isinstance(sink, int):
        await provider.skip_data()
        respond(provider, request, sink)
        return sink
    try:
        while provider.in_data_set:
            if data := await provider.receive_data():
                await sink.write(data)
    except GatewayError as error:
        sink.fail(error)
        raise
    except BaseException:
        # The sink's readers are other tasks, to which our cancellation means nothing.
        sink.fail(TransferAborted())
        raise
    respond(provider, request, status := await sink.finish())
    await sink.commit()
    return status


def respond(provider: DimseProvider, request: Message, status: int) -> None:
    command = request.command
    response = Command(
        command.command_field | RESPONSE,
        affected_sop_class_uid=command.affected_sop_class_uid,
        message_id_being_responded_to=command.message_id or 0,
        status=status,
        affected_sop_instance_uid=command.affected_sop_instance_uid,
    )
    provider.send(request.context_id, response)
    provider.outstanding_store, provider.responded_at = None, monotonic()
