"""The life of every request: admission, the rule for failures, and the record of how it ended."""

import asyncio
import re
import secrets
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from itertools import count
from time import monotonic

import structlog
from aiohttp import web

from gateway.config import Settings
from gateway.errors import ArchiveFault, GatewayError, Unavailable
from gateway.io.pacing import begin_turn
from gateway.payload.jobs import Account, Workers
from gateway.telemetry.audit import AuditRecord, AuditTrail
from gateway.telemetry.metrics import Metrics
from gateway.web.addresses import Addresses, Caller
from gateway.web.cors import Cors
from gateway.web.problems import problem
from gateway.web.writer import Writer

_REQUEST_ID = re.compile(r"[0-9a-f-]{16,64}")  # as proxies make them, and no one's name
_CLIENT_LEFT = 499
_LEAST_RATE = 1024  # bytes a second
_UNKNOWN = Caller("", "")
_log = structlog.get_logger()


class Exchange:
    __slots__ = (
        "aborted", "account", "began", "caller", "detail", "headers", "id", "lag", "moved", "named",
        "request", "route", "studies", "who", "writer",
    )  # fmt: skip

    def __init__(
        self,
        request: web.BaseRequest,
        named: Mapping[str, str],
        request_id: str,
        headers: dict[str, str],
        account: Account,
    ) -> None:
        self.request = request
        self.named = named
        self.id = request_id
        self.headers = headers
        """What every answer to it carries."""
        self.account = account
        self.writer = Writer(request, account)
        self.lag = 0.0
        """The seconds by which the client is behind the least rate."""
        self.moved = 0
        """What the writer had moved when `lag` was last updated."""
        self.began = monotonic()
        self.caller = _UNKNOWN
        self.route = "Other"
        self.who: str | None = None
        self.studies: set[str] = set()
        self.aborted: str | None = None
        self.detail: str | None = None

    def abort(self, cause: str) -> None:
        self.aborted = self.aborted or cause
        self.writer.reset()

    def update_lag(self, seconds: float) -> None:
        """Count the last seconds against the client if it keeps us waiting, less what it moved."""
        before, self.moved = self.moved, self.writer.moved()
        waited = seconds if self.writer.waiting_since else 0
        self.lag = max(self.lag + waited - max(self.moved - before, 0) / _LEAST_RATE, 0)


Responder = Callable[[Exchange], Awaitable[web.StreamResponse]]


class Exchanges:
    def __init__(
        self, settings: Settings, workers: Workers, metrics: Metrics, audit: AuditTrail | None
    ) -> None:
        self.active: set[Exchange] = set()
        self.draining = False
        self.addresses = Addresses(settings)
        self._server = settings.server
        self._cors = Cors(settings.server.cors_origins)
        self._workers = workers
        self._metrics = metrics
        self._audit = audit
        self._verbose = settings.log.level == "debug"
        self._run, self._numbers = secrets.token_hex(6), count()

    async def handle(
        self, respond: Responder, request: web.BaseRequest, named: Mapping[str, str]
    ) -> web.StreamResponse:
        begin_turn()
        name = request.headers.get("X-Request-Id")
        if not (name and _REQUEST_ID.fullmatch(name)):
            name = f"{self._run}-{next(self._numbers):06x}"
        headers = self._cors.headers(request)
        headers["X-Request-Id"], headers["X-Content-Type-Options"] = name, "nosniff"
        exchange = Exchange(request, named, name, headers, Account(self._workers))
        self.active.add(exchange)
        try:
            response = await self._outcome(exchange, respond)
            if not (exchange.aborted or response.prepared):
                await exchange.writer.finish(response)
            return response
        except ConnectionError:
            exchange.abort("client")
            return web.Response(status=_CLIENT_LEFT)
        except asyncio.CancelledError:
            if not exchange.writer.finished:
                exchange.abort("client")
            raise
        finally:
            if exchange in self.active:  # Otherwise `abort_all` has recorded it.
                self.active.remove(exchange)
                self._record(exchange)

    async def _outcome(self, exchange: Exchange, respond: Responder) -> web.StreamResponse:
        try:
            exchange.caller = self.addresses.caller(exchange.request)
            self._admit(exchange)
            exchange.account.client = exchange.caller.address
            with exchange.account:
                return await respond(exchange)
        except GatewayError as error:
            failure = error
        except ConnectionError as error:
            transport = exchange.request.transport
            if transport is None or transport.is_closing():
                raise
            failure = ArchiveFault(f"The connection to the archive failed: {type(error).__name__}.")
        except Exception:
            _log.exception("unexpected_error", request_id=exchange.id, route=exchange.route)
            failure = GatewayError(f"The gateway failed. Please report request {exchange.id}.")
        try:
            exchange.detail = str(failure)
            if exchange.writer.response is None:
                return problem(failure, exchange.headers)
        finally:
            del failure  # Its traceback would keep the request's files and buffers alive.
        if not exchange.writer.finished:
            # The status is out. Only a broken connection can tell that the body is incomplete.
            exchange.abort("failure")
        return exchange.writer.response

    def _admit(self, exchange: Exchange) -> None:
        if self.draining:
            exchange.headers["Connection"] = "close"
            # A proxy sends a refused request to another replica, but can't replay a body.
            if exchange.request.method != "POST":
                raise Unavailable("The gateway is shutting down. Ask again.")
        if len(self.active) > self._server.max_streams:
            raise Unavailable("The gateway is at server.max_streams. Ask again, or raise it.")
        if self._audit:
            self._audit.require_working()

    def _record(self, exchange: Exchange) -> None:
        request, writer, now = exchange.request, exchange.writer, monotonic()
        status = _CLIENT_LEFT if writer.response is None else writer.response.status
        wait = (writer.started or now) - exchange.began
        self._metrics.count(exchange.route, status, wait, writer.sent, exchange.aborted)
        if self._verbose or status >= 400 or exchange.aborted:
            ours = status >= 500 or exchange.aborted == "failure"
            (_log.warning if ours else _log.info)(
                "request",
                request_id=exchange.id,
                route=exchange.route,
                status=status,
                bytes=writer.sent,
                seconds=round(now - exchange.began, 4),
                aborted=exchange.aborted,
                # What is wrong with a request may quote it.
                detail=exchange.detail if ours else None,
            )
        if self._audit:
            access = AuditRecord(
                time=datetime.now(UTC),
                request_id=exchange.id,
                who=exchange.who,
                address=exchange.caller.address or request.remote or "",
                method=request.method,
                path=_text(request.rel_url.raw_path),
                query=_TOKEN.sub("", _text(request.rel_url.raw_query_string)),
                studies=sorted(exchange.studies),
                status=status,
                complete=not exchange.aborted,
                bytes=writer.sent,
            )
            self._audit.record(access)

    async def watch(self) -> None:
        """Cut off clients that stall or trickle. A sweep costs less than a timer for each write."""
        timeout = self._server.client_timeout
        interval = min(timeout / 4, 1)
        while True:
            await asyncio.sleep(interval)
            for exchange in list(self.active):
                exchange.update_lag(interval)
                # The first interval may have been counted when it had only just begun.
                if exchange.lag > timeout + interval:
                    exchange.abort("stalled")

    def abort_all(self, cause: str) -> None:
        """Reset every stream and record it now, since its handler may be slow to unwind."""
        while self.active:
            exchange = self.active.pop()
            exchange.abort(cause)
            self._record(exchange)


_TOKEN = re.compile(r"(?<=access_token=)[^&]*")


def _text(raw: str) -> str:
    return raw.encode(errors="backslashreplace").decode()
