"""The probes and `/metrics`. They hold no patient data, and need no token."""

import asyncio
from dataclasses import replace

from aiohttp import web

from gateway._version import __version__
from gateway.archive.contract import Archive
from gateway.archive.health import Health
from gateway.payload.body.budget import MemoryBudget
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
        if streams.draining:
            health = replace(health, ready=False, problem="The gateway is shutting down.")
        body = _state(health) | {"version": __version__}
        if health.members:
            body["archives"] = {
                name: _state(own) | {"required": own.required}
                for name, own in health.members.items()
            }
        headers = _NO_STORE if health.ready else _NO_STORE | {"Retry-After": "2"}
        return web.json_response(body, status=200 if health.ready else 503, headers=headers)

    async def exposition(_: RequestContext) -> web.Response:
        headers = _NO_STORE | {"Content-Type": CONTENT_TYPE}
        return web.Response(body=metrics.exposition(), headers=headers)

    handlers = {"/healthz": liveness, "/readyz": readiness, "/metrics": exposition}
    return [open_route(path, handler) for path, handler in handlers.items()]


def gauges(archive: Archive, streams: Streams, budget: MemoryBudget) -> dict[str, dict[str, int]]:
    """Return the gateway's metrics under "", and those of each archive of a union by its name."""
    health = archive.health()
    own = {"streams": len(streams.active), "tasks": len(asyncio.all_tasks())}
    own |= {"memory_reserved_bytes": budget.reserved, "memory_waiting_requests": budget.waiting}
    return {"": health.metrics | own | {"ready": int(health.ready)}} | {
        name: member.metrics | {"archive_up": int(not member.is_down)}
        for name, member in health.members.items()
    }


def _state(health: Health) -> dict[str, object]:
    return {
        "skipped_files": health.totals.skipped_files if health.totals else 0,
        "archive": health.kind,
        "ready": health.ready,
        "problem": health.problem and redact_quotations(health.problem),
        "figures": health.metrics,
    }
