"""The way to the PACS: its associations, and how the latest contact went."""

import asyncio
import ssl
from codecs import BOM_UTF8
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import TypeVar

from gateway.archive.pacs import tls
from gateway.config.pacs import Pacs
from gateway.dimse.association import Association
from gateway.dimse.contexts import FINDS, MOVES, VERIFICATION, ProposedContext
from gateway.dimse.errors import (
    NO_CONTACT,
    ContextRefused,
    OperationFailed,
    ProtocolViolation,
    StaleAssociation,
)
from gateway.dimse.peer import Peer
from gateway.dimse.pool import Pool, Priority
from gateway.errors import ArchiveTimeout, GatewayError
from gateway.io.secret_files import read_secret
from gateway.telemetry.logs import get_logger
from gateway.timings import Timings

T = TypeVar("T")

SERVICES = tuple(map(ProposedContext, (VERIFICATION, *FINDS, *MOVES)))
"""All that needs no storage context is proposed together, so that one association serves it."""

_ECHOES = 2  # The faster one tells the round trip.
_ECHO_SECONDS = 30.0
_ECHO_SECONDS_WHILE_DOWN = 3.0
_log = get_logger(__name__)


class PacsClient:
    """Owns the pool of associations, and knows whether the PACS is answering."""

    def __init__(self, settings: Pacs, timings: Timings, name: str = "") -> None:
        self.tls = tls.reloadable(settings.tls, ssl.Purpose.SERVER_AUTH)
        peer = Peer(
            settings.host,
            settings.port,
            settings.ae_title,
            settings.calling_ae_title,
            settings.timeout,
            self.tls.context if self.tls else None,
            settings.tls.server_name if settings.tls else None,
            settings.user_name,
            _password(settings.password_file),
            timings,
        )
        self.pool = Pool(peer, settings.max_associations)
        self.problem: str | None = None
        """What went wrong at the latest contact."""
        self.is_silent = False
        """Whether that was a timeout, so that asking again would most likely only wait."""
        self._contacted = -_ECHO_SECONDS
        self._log = _log.bind(archive=name) if name else _log

    async def run(
        self,
        work: Callable[[Association], Awaitable[T]],
        contexts: Sequence[ProposedContext] = SERVICES,
        priority: Priority = Priority.SEARCH,
    ) -> T:
        """Do some work on one association. It must not ask for another."""

        async def attempt() -> T:
            async with self.pool.lease(contexts, priority) as association:
                return await work(association)

        try:
            try:
                result = await attempt()
            except StaleAssociation:
                result = await attempt()
        except (*NO_CONTACT, ProtocolViolation) as error:
            self._note(error)
            raise
        except (OperationFailed, ContextRefused):
            self._note(None)  # A refusal is a sign of life.
            raise
        self._note(None)
        return result

    async def watch(self, note_latency: Callable[[float], None]) -> None:
        """Keep `problem` current, by C-ECHO when there is no other traffic."""

        async def echo(association: Association) -> None:
            for _ in range(_ECHOES):
                started = monotonic()
                await association.echo()
                note_latency(monotonic() - started)

        while True:
            if self.problem or monotonic() - self._contacted >= _ECHO_SECONDS:
                with suppress(GatewayError):
                    await self.run(echo)
            await asyncio.sleep(_ECHO_SECONDS_WHILE_DOWN)

    def _note(self, error: GatewayError | None) -> None:
        problem, self.is_silent = str(error) if error else None, isinstance(error, ArchiveTimeout)
        if problem and problem != self.problem:
            self._log.warning("pacs_failing", detail=problem)
        elif self.problem and not problem:
            self._log.info("pacs_answering")
        self.problem, self._contacted = problem, monotonic()


def _password(file: Path | None) -> bytes:
    content = read_secret(file, "password_file") if file else b""
    return content.removeprefix(BOM_UTF8).rstrip(b"\r\n")
