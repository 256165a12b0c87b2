"""The way to the PACS: its associations, and how the latest contact went."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from time import monotonic
from typing import TypeVar

import structlog

from gateway import dimse
from gateway.archive.base import StoreStatus
from gateway.archive.instance import Instance
from gateway.archive.pacs import tls
from gateway.config.pacs import Pacs
from gateway.dimse import Association, Context, Priority, Ticket
from gateway.errors import ArchiveTimeout, GatewayError
from gateway.io.source import chunks_of

T = TypeVar("T")

_NO_CONTACT = (dimse.Unreachable, dimse.Busy, dimse.Rejected, dimse.LinkLost, ArchiveTimeout)
OUTAGES = (*_NO_CONTACT, dimse.Overloaded)
"""The failures that say nothing about what the PACS holds."""

SERVICES = tuple(
    Context(sop_class)
    for sop_class in (
        dimse.VERIFICATION,
        dimse.STUDY_ROOT_FIND,
        dimse.PATIENT_ROOT_FIND,
        dimse.STUDY_ROOT_MOVE,
        dimse.PATIENT_ROOT_MOVE,
    )
)
"""All that needs no storage context is proposed together, so that one association serves it."""

_ECHO_SECONDS = 30.0
_ECHO_SECONDS_WHILE_DOWN = 3.0
_CLASS_REFUSED, _SYNTAX_REFUSED, _INVALID_UID = 0x0122, 0xC122, 0x0117
_LONGEST_UID = 64
_log = structlog.get_logger()


class Client:
    def __init__(self, settings: Pacs) -> None:
        peer = dimse.Peer(
            settings.host,
            settings.port,
            settings.ae_title,
            settings.calling_ae_title,
            settings.timeout,
            tls.context(settings.tls, ssl.Purpose.SERVER_AUTH),
            settings.tls.server_name if settings.tls else None,
        )
        self.pool = dimse.Pool(peer, settings.max_associations)
        self.problem: str | None = None
        """What went wrong at the latest contact."""
        self._contacted = -_ECHO_SECONDS

    async def run(
        self,
        work: Callable[[Association], Awaitable[T]],
        contexts: Sequence[Context] = SERVICES,
        ticket: Ticket | None = None,
    ) -> T:
        """Do some work on one association. It must not ask for another."""

        async def attempt() -> T:
            async with self.pool.lease(contexts, ticket or Ticket(Priority.SEARCH)) as association:
                return await work(association)

        try:
            try:
                result = await attempt()
            except dimse.StaleAssociation:
                result = await attempt()
        except (*_NO_CONTACT, dimse.ProtocolViolation) as error:
            self._note(str(error))
            raise
        except (dimse.OperationFailed, dimse.ContextRefused):
            self._note(None)  # A refusal is a sign of life.
            raise
        self._note(None)
        return result

    async def watch(self) -> None:
        """Keep `problem` current, by C-ECHO when there is no other traffic."""
        while True:
            if self.problem or monotonic() - self._contacted >= _ECHO_SECONDS:
                with suppress(GatewayError):
                    await self.run(Association.echo)
            await asyncio.sleep(_ECHO_SECONDS_WHILE_DOWN)

    async def store(self, instance: Instance) -> StoreStatus:
        layout = instance.layout
        sop_class, uid, syntax = layout.sop_class, layout.target.instance, layout.syntax
        if not all(0 < len(text) <= _LONGEST_UID for text in (sop_class, uid, syntax)):
            return StoreStatus(
                _INVALID_UID, "Its class and instance need UIDs of 64 characters at most."
            )

        async def send(association: Association) -> StoreStatus:
            syntaxes = {c.syntax for c in association.accepted if c.sop_class == sop_class}
            if not syntaxes:
                return StoreStatus(_CLASS_REFUSED, f"The PACS doesn't take SOP class {sop_class}.")
            if syntax not in syntaxes:
                return StoreStatus(
                    _SYNTAX_REFUSED, f"The PACS doesn't take transfer syntax {syntax}."
                )
            data_set = chunks_of(instance.source, layout.header.data_offset)
            outcome = await association.store(sop_class, uid, syntax, data_set)
            said = dimse.explain(outcome.status, outcome.comment) if outcome.status else ""
            return StoreStatus(outcome.status, said)

        # The second context only tells a refused syntax from a refused class.
        return await self.run(send, [Context(sop_class, (syntax,)), Context(sop_class)], Ticket())

    def _note(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            _log.warning("pacs_failing", detail=problem)
        elif self.problem and not problem:
            _log.info("pacs_answering")
        self.problem, self._contacted = problem, monotonic()
