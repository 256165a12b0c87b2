"""What operators and orchestrators ask for. None of it holds patient data, or needs a token."""

from aiohttp import web

from gateway import __version__
from gateway.archive import Archive
from gateway.telemetry import metrics
from gateway.telemetry.logs import without_quotations
from gateway.telemetry.metrics import Metrics
from gateway.web.exchange import Exchanges
from gateway.web.router import Page

_FRESH = {"Cache-Control": "no-store"}


def pages(archive: Archive, exchanges: Exchanges, counts: Metrics) -> dict[str, Page]:
    async def alive(_: web.BaseRequest) -> web.Response:
        return web.json_response({"status": "ok"}, headers=_FRESH)

    async def ready(_: web.BaseRequest) -> web.Response:
        health = archive.health()
        is_ready = health.ready and not exchanges.draining
        problem = "The gateway is shutting down." if exchanges.draining else health.problem
        body = {
            "ready": is_ready,
            "archive": health.kind,
            "problem": problem and without_quotations(problem),
            "version": __version__,
            "figures": health.figures,
        }
        headers = _FRESH if is_ready else _FRESH | {"Retry-After": "2"}
        return web.json_response(body, status=200 if is_ready else 503, headers=headers)

    async def measured(_: web.BaseRequest) -> web.Response:
        headers = _FRESH | {"Content-Type": metrics.CONTENT_TYPE}
        return web.Response(body=counts.exposition(), headers=headers)

    return {"/healthz": alive, "/readyz": ready, "/metrics": measured}
