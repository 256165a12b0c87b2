"""The life of every request: admission, the rule for failures, and the record of how it ended."""

import asyncio
import re
import secrets
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from itertools import count
from time import monotonic

from aiohttp import web

from gateway.archive import Archive
from gateway.audit.patients import ListingPatients
from gateway.audit.trail import AuditRecord, AuditTrail
from gateway.config import Settings
from gateway.errors import ArchiveFault, GatewayError, Unavailable
from gateway.io.pacing import begin_turn
from gateway.payload.body.codec_pool import CodecPool, MemoryAccount
from gateway.telemetry.logs import get_logger
from gateway.telemetry.metrics import Metrics
from gateway.web.http.addresses import Addresses
from gateway.web.http.context import RequestContext
from gateway.web.http.cors import Cors
from gateway.web.http.problems import problem

CLIENT_CLOSED_REQUEST = 499
"""The status that is recorded, as nginx does, when a client leaves before its response begins."""

_REQUEST_ID = re.compile(r"[0-9a-f-]{16,64}")  # It fits the IDs of proxies, and no one's name.
_SECRET_PARAMETER = re.compile(r"(token=|\bcode=)[^&]*")
_LINK_TOKEN = re.compile(r"link1\.[\w.-]+")  # It is in the path if a mail program escaped the #.
_log = get_logger(__name__)

Responder = Callable[[RequestContext], Awaitable[web.StreamResponse]]


class RequestTracker:
    """The requests that one gateway is answering.

    A request is in `active` from its arrival until it is recorded in the metrics, the log and the
    audit trail, which happens exactly once. A failure before the status has been sent becomes an
    error response, and a later one resets the connection.
    """

    def __init__(
        self,
        settings: Settings,
        archive: Archive,
        addresses: Addresses,
        codec_pool: CodecPool,
        metrics: Metrics,
        audit: AuditTrail | None,
    ) -> None:
        self.active: set[RequestContext] = set()
        self.draining = False
        """Whether the gateway is shutting down, and so refuses what can be asked again."""
        self._settings = settings
        self._archive = archive
        self._addresses = addresses
        self._server = settings.server
        self._cors = Cors(settings.server.cors_origins)
        self._codec_pool = codec_pool
        self._metrics = metrics
        self._audit = audit
        self._listing_patients = ListingPatients() if audit else None
        self._verbose = settings.log.level == "debug"
        self._id_prefix, self._numbers = secrets.token_hex(6), count()

    async def handle(
        self, respond: Responder, request: web.BaseRequest, path_params: Mapping[str, str]
    ) -> web.StreamResponse:
        """Admit a request, answer it with `respond`, and record how it ended."""
        begin_turn()
        request_id = request.headers.get("X-Request-Id")
        if not (request_id and _REQUEST_ID.fullmatch(request_id)):
            request_id = f"{self._id_prefix}-{next(self._numbers):06x}"
        headers = self._cors.headers(request)
        headers["X-Request-Id"], headers["X-Content-Type-Options"] = request_id, "nosniff"
        account = MemoryAccount(self._codec_pool)
        ctx = RequestContext(
            request,
            path_params,
            request_id,
            headers,
            self._settings,
            self._archive,
            account,
            self._listing_patients,
        )
        self.active.add(ctx)
        try:
            response = await self._outcome(ctx, respond)
            if not (ctx.aborted or response.prepared):
                await ctx.writer.finish(response)
            return response
        except ConnectionError:
            ctx.abort("client")
            return web.Response(status=CLIENT_CLOSED_REQUEST)
        except asyncio.CancelledError:
            if not ctx.writer.finished:
                ctx.abort("client")
            raise
        finally:
            if ctx in self.active:  # Otherwise `abort_all` has recorded it.
                self.active.remove(ctx)
                self._record(ctx)

    async def _outcome(self, ctx: RequestContext, respond: Responder) -> web.StreamResponse:
        """Return the response or the error response, which may not have been sent yet."""
        try:
            ctx.caller = self._addresses.caller(ctx.request)
            self._admit(ctx)
            ctx.account.client = ctx.caller.address
            with ctx.account:
                return await respond(ctx)
        except GatewayError as error:
            failure = error
        except ConnectionError as error:
            transport = ctx.request.transport
            if transport is None or transport.is_closing():
                raise
            failure = ArchiveFault(f"The connection to the archive failed: {type(error).__name__}.")
        except Exception:
            _log.exception("unexpected_error", request_id=ctx.id, route=ctx.route)
            failure = GatewayError(f"The gateway failed. Please report request {ctx.id}.")
        try:
            ctx.detail = str(failure)
            if ctx.writer.response is None:
                return problem(failure, ctx.headers)
        finally:
            del failure  # Its traceback would keep the request's files and buffers alive.
        if not ctx.writer.finished:
            # The status is out. Only a broken connection can tell that the body is incomplete.
            ctx.abort("failure")
        return ctx.writer.response

    def _admit(self, ctx: RequestContext) -> None:
        if self.draining:
            ctx.headers["Connection"] = "close"
            # A proxy sends a refused request to another replica, but can't replay a body.
            if ctx.request.method != "POST":
                raise Unavailable("The gateway is shutting down. Ask again.")
        if len(self.active) > self._server.max_streams:
            raise Unavailable("The gateway is at server.max_streams. Ask again, or raise it.")
        if self._audit:
            self._audit.require_working()

    def _record(self, ctx: RequestContext) -> None:
        writer, now = ctx.writer, monotonic()
        status = CLIENT_CLOSED_REQUEST if writer.response is None else writer.response.status
        wait = (writer.started or now) - ctx.began
        self._metrics.count(ctx.route, status, wait, writer.sent, ctx.aborted)
        if self._verbose or status >= 400 or ctx.aborted:
            ours = status >= 500 or ctx.aborted == "failure"
            (_log.warning if ours else _log.info)(
                "request",
                request_id=ctx.id,
                route=ctx.route,
                status=status,
                bytes=writer.sent,
                seconds=round(now - ctx.began, 4),
                aborted=ctx.aborted,
                # The message about a client's mistake may quote the request, so it is left out.
                detail=ctx.detail if ours else None,
            )
        if self._audit and ctx.audited:
            self._audit.record(_audit_record(ctx, status))

    async def cut_off_slow_clients(self) -> None:
        """Reset clients that stall or trickle. One sweep costs less than a timer for each write."""
        timeout = self._server.client_timeout
        interval = min(timeout / 4, 1)
        while True:
            await asyncio.sleep(interval)
            for ctx in list(self.active):
                # The first interval may have been counted when it had only just begun.
                if ctx.writer.update_lag(interval) > timeout + interval:
                    ctx.abort("stalled")

    def abort_all(self, cause: str) -> None:
        """Reset every stream and record it now, since its handler may be slow to unwind."""
        while self.active:
            ctx = self.active.pop()
            ctx.abort(cause)
            self._record(ctx)


def _audit_record(ctx: RequestContext, status: int) -> AuditRecord:
    request, who = ctx.request, ctx.who
    query = request.rel_url.raw_query_string
    return AuditRecord(
        time=datetime.now(UTC),
        request_id=ctx.id,
        who=who and _escape_surrogates(who),
        link=ctx.refused_link or ctx.principal.link,
        address=_escape_surrogates(ctx.caller.address or request.remote or ""),
        transaction=ctx.route,
        method=request.method,
        path=_recordable(request.rel_url.raw_path),
        query=query and _recordable(_SECRET_PARAMETER.sub(r"\1", query)),
        studies=sorted(ctx.studies),
        patients=sorted(filter(None, ctx.patients)),
        status=status,
        complete=not ctx.aborted,
        bytes=ctx.writer.sent,
    )


def _recordable(raw: str) -> str:
    """Return a part of a URL without any link's token."""
    return _LINK_TOKEN.sub("", _escape_surrogates(raw))


def _escape_surrogates(raw: str) -> str:
    """Return a request's text in a form that JSON can hold, even if its bytes were not UTF-8."""
    return raw if raw.isascii() else raw.encode(errors="backslashreplace").decode()
