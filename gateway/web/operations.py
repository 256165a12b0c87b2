"""What operators and orchestrators ask for. None of it holds patient data, or needs a token."""

from aiohttp import web

from gateway import __version__
from gateway.archive import Archive
from gateway.telemetry import metrics
from gateway.telemetry.logs import without_quotations
from gateway.telemetry.metrics import Metrics
from gateway.web.exchange import Exchanges

_FRESH = {"Cache-Control": "no-store"}


def routes(archive: Archive, exchanges: Exchanges, counts: Metrics) -> list[web.RouteDef]:
    async def alive(_: web.Request) -> web.Response:
        return web.json_response({"status": "ok"}, headers=_FRESH)

    async def ready(_: web.Request) -> web.Response:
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

    async def measured(_: web.Request) -> web.Response:
        headers = _FRESH | {"Content-Type": metrics.CONTENT_TYPE}
        return web.Response(body=counts.exposition(), headers=headers)

    return [web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", measured)]
