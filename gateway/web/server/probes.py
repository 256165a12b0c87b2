"""The probes and `/metrics`. They hold no patient data, and need no token."""

from aiohttp import web

from gateway._version import __version__
from gateway.archive import Archive, Health
from gateway.telemetry.logs import redact_quotations
from gateway.telemetry.metrics import CONTENT_TYPE, Metrics
from gateway.web.http.context import RequestContext
from gateway.web.http.route import Route, open_route
from gateway.web.http.streams import Streams

_NO_STORE = {"Cache-Control": "no-store"}


def probe_routes(archive: Archive, streams: Streams, metrics: Metrics) -> list[Route]:
    """Return the routes of `/healthz`, `/readyz` and `/metrics`."""

    async def liveness(_: RequestContext) -> web.Response:
        return web.json_response({"status": "ok"}, headers=_NO_STORE)

    async def readiness(_: RequestContext) -> web.Response:
        health = archive.health()
        is_ready = health.ready and not streams.draining
        problem = "The gateway is shutting down." if streams.draining else health.problem
        body: dict[str, object] = {
            "ready": is_ready,
            "archive": health.kind,
            "problem": problem and redact_quotations(problem),
            "version": __version__,
            "figures": health.metrics,
        }
        if health.members:
            body["archives"] = {name: _member(own) for name, own in health.members.items()}
        headers = _NO_STORE if is_ready else _NO_STORE | {"Retry-After": "2"}
        return web.json_response(body, status=200 if is_ready else 503, headers=headers)

    async def exposition(_: RequestContext) -> web.Response:
        headers = _NO_STORE | {"Content-Type": CONTENT_TYPE}
        return web.Response(body=metrics.exposition(), headers=headers)

    handlers = {"/healthz": liveness, "/readyz": readiness, "/metrics": exposition}
    return [open_route(path, handler) for path, handler in handlers.items()]


def member_gauges(archive: Archive) -> dict[str, dict[str, int]]:
    """Return the metrics of each archive of a union, by its name."""
    return {
        name: health.metrics | {"archive_up": int(not health.problem)}
        for name, health in archive.health().members.items()
    }


def _member(health: Health) -> dict[str, object]:
    return {
        "archive": health.kind,
        "ready": health.ready,
        "problem": health.problem and redact_quotations(health.problem),
        "required": health.required,
        "figures": health.metrics,
    }
