"""Incoming C-STORE requests, on a C-GET's association or at the storage SCP."""

from collections.abc import Awaitable, Callable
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
    """An incoming C-STORE request, before its data set is read."""

    sop_class: str
    sop_instance: str
    """Affected SOP Instance UID. It may be truncated, so only the data set's UID is reliable."""
    syntax: str
    lossy_by_choice: bool = False
    """Whether we accepted a lossy syntax although the sender also offered a lossless one."""
    associated_at: float = 0.0
    """The time at which its association was opened, by `time.monotonic`."""
    waited: float | None = None
    """The seconds since we answered the previous C-STORE on this association."""


class Sink(Protocol):
    """The consumer of one data set, without File Meta.

    Exactly one of `finish` and `fail` is called.
    """

    async def write(self, data: bytes) -> None:
        """Take the next bytes. The sender is held back until this returns."""

    async def finish(self) -> int:
        """Return the status of the C-STORE response, now that the data set is complete."""

    async def commit(self) -> None:
        """Do the work that the sender need not wait for. This runs after the response is sent."""

    def fail(self, error: GatewayError) -> None:
        """Discard the data set, which will never be complete."""


StoreHandler = Callable[[StoreRequest], Awaitable[Sink | int]]
"""A function that returns a sink, or a status that refuses. The sender's timeout pauses for it."""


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
        # Other tasks read from the sink. They must get an error, and not our cancellation.
        sink.fail(TransferAborted())
        raise
    respond(provider, request, status := await sink.finish())
    await sink.commit()
    return status


def respond(provider: DimseProvider, request: Message, status: int) -> None:
    """Send the response to a C-STORE or C-ECHO request."""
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
