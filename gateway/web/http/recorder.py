"""The record of how a request ended, in the metrics, the log and the audit trail."""

import re
from datetime import UTC, datetime
from time import monotonic

from gateway.audit.trail import AuditRecord, AuditTrail
from gateway.telemetry.logs import get_logger
from gateway.telemetry.metrics import Metrics
from gateway.web.http.context import RequestContext

CLIENT_CLOSED_REQUEST = 499
"""The status that is recorded, as nginx does, when a client leaves before its response begins."""

_SECRET_PARAMETER = re.compile(r"(token=|\bcode=)[^&]*")
_LINK_TOKEN = re.compile(r"link1\.[\w.-]+")  # It is in the path if a mail program escaped the #.
_log = get_logger(__name__)


def record(metrics: Metrics, audit: AuditTrail | None, verbose: bool, ctx: RequestContext) -> None:
    """Record a request that has ended. Unless `verbose`, the log gets only those that failed."""
    writer, now = ctx.writer, monotonic()
    status = CLIENT_CLOSED_REQUEST if writer.response is None else writer.response.status
    wait = (writer.started or now) - ctx.began
    metrics.count(ctx.route, status, wait, writer.sent, ctx.aborted)
    if verbose or status >= 400 or ctx.aborted:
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
    if audit and ctx.audited:
        audit.record(_audit_record(ctx, status))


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
