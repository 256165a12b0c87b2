"""One request, followed to its final response (PS3.7 9.1)."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from gateway.dicom.status import CANCELLED, OUT_OF_RESOURCES, PENDING
from gateway.dicom.syntaxes import IMPLICIT
from gateway.dimse.commands import RESPONSE, Command, CommandField, failed_instances
from gateway.dimse.contexts import PresentationContext
from gateway.dimse.progress import Progress
from gateway.dimse.provider import DimseProvider
from gateway.dimse.store_handler import StoreHandler, StoreRequest, receive
from gateway.errors import ArchiveFault

CANCEL_SECONDS = 1.0
"""How long a PACS has to honour C-CANCEL. Some never do, and a new association is cheap."""

_LOOK_AHEAD = 64
_CANCELLABLE = (CommandField.C_FIND_RQ, CommandField.C_GET_RQ, CommandField.C_MOVE_RQ)
_COUNTERS = ("completed", "failed", "warning")


@dataclass(frozen=True, slots=True)
class FinalResponse:
    """A final response. A counter that it lacks is the last pending response's, or None.

    Archives report success for retrieves that sent too little, so check what arrived.
    """

    status: int
    error_comment: str = ""
    """As the PACS wrote it, so it may hold patient data. Show it through `status.explain`."""
    remaining: int | None = None
    completed: int | None = None
    failed: int | None = None
    warning: int | None = None
    failed_uids: tuple[str, ...] = ()

    @property
    def total(self) -> int:
        """How many sub-operations its counters add up to."""
        return sum(filter(None, (self.completed, self.failed, self.warning, self.remaining)))


class Operation:
    def __init__(
        self, provider: DimseProvider, context: PresentationContext, request: Command
    ) -> None:
        self._provider = provider
        self._context = context
        self._request = request
        self._counters: dict[str, int] = {}
        self.announced: int | None = None
        """How many sub-operations there are in all, by the first response that counted them."""
        self._cancelled = False
        self._final: Command | None = None
        self.has_reply = False
        """Whether the PACS has sent anything for it."""

    async def next_response(
        self, handler: StoreHandler | None = None, progress: Progress | None = None
    ) -> bool:
        """Read up to the next response, and tell whether more will follow."""
        while not self._final:
            if await self._step(handler, progress):
                return not self._final
        return False

    async def final_response(
        self, handler: StoreHandler | None = None, progress: Progress | None = None
    ) -> FinalResponse:
        while not self._final:
            await self._step(handler, progress)
        identifier = await self._provider.receive_identifier()
        return FinalResponse(
            self._final.status or 0,
            self._final.error_comment or "",
            self._remaining(self._final),
            failed_uids=failed_instances(identifier, explicit=self._context.syntax != IMPLICIT),
            **self._counters,
        )

    def cancel(self) -> None:
        """Send C-CANCEL. The operation goes on until the PACS ends it, or until `close`."""
        if not (self._final or self._cancelled):
            self._cancelled = True
            command = Command(
                CommandField.C_CANCEL_RQ, message_id_being_responded_to=self._request.message_id
            )
            self._provider.send(self._context.id, command)

    async def close(self) -> None:
        """Leave the association idle or aborted, however far the operation came."""
        idle = self._has_ended_well()
        try:
            may_cancel = self._request.command_field in _CANCELLABLE and not self._cancelled
            if may_cancel and not (idle or self._provider.connection.closed):
                with suppress(ArchiveFault, TimeoutError):
                    async with asyncio.timeout(CANCEL_SECONDS):
                        idle = await self._cancel()
        finally:
            if not idle:
                self._provider.abort()

    def _has_ended_well(self) -> bool:
        """A C-CANCEL that the PACS hasn't consumed may be taken for the next request."""
        if not self._final or self._provider.in_data_set:
            return False
        return not self._cancelled or self._final.status == CANCELLED

    def _remaining(self, final: Command) -> int | None:
        """A final response need not count what remains, but the first one gave the total."""
        if final.remaining or final.completed is None or self.announced is None:
            return final.remaining
        return max(0, self.announced - sum(self._counters.values())) or final.remaining

    async def _cancel(self) -> bool:
        """Stop the operation, and tell whether the association is fit for another."""
        # The end of a short search is often here already, and then nothing needs cancelling.
        for _ in range(_LOOK_AHEAD if self._request.command_field == CommandField.C_FIND_RQ else 0):
            await self._provider.skip_data()
            if self._final or not self._provider.has_unread:
                break
            await self._step()
        self.cancel()
        if store := self._provider.outstanding_store:
            await receive(self._provider, store, _refuse)
        await self.final_response()
        return self._has_ended_well()

    async def _step(
        self, handler: StoreHandler | None = None, progress: Progress | None = None
    ) -> bool:
        """Handle one message, and tell whether it was a response."""
        message = await self._provider.receive_message(progress)
        self.has_reply = True
        command = message.command
        if (
            command.command_field == CommandField.C_STORE_RQ
            and self._request.command_field == CommandField.C_GET_RQ
        ):
            await receive(self._provider, message, _refuse if handler is None else handler)
            return False
        if (
            command.command_field != self._request.command_field | RESPONSE
            or command.status is None
        ):
            raise self._provider.violation(f"an unexpected command, {command.command_field:04X}")
        if command.message_id_being_responded_to not in (None, self._request.message_id):
            raise self._provider.violation("a response to another request")
        if command.status not in PENDING:
            self._final = command
        for name in _COUNTERS:
            if (count := getattr(command, name)) is not None:
                self._counters[name] = count
        if self.announced is None and command.remaining is not None:
            self.announced = command.remaining + sum(self._counters.values())
        return True


async def _refuse(_: StoreRequest, /) -> int:
    return OUT_OF_RESOURCES
