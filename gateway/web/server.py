"""Puts the routes on sockets, and takes them off again without cutting streams short."""

import asyncio
import errno
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing
from functools import partial
from typing import NamedTuple

from aiohttp import web

from gateway import limits
from gateway.archive import Archive
from gateway.config import Settings
from gateway.errors import GatewayError, NotFound, SetupError
from gateway.io.tls import server_context
from gateway.payload.jobs import Workers
from gateway.telemetry.audit import AuditTrail
from gateway.telemetry.metrics import Metrics
from gateway.web import ui
from gateway.web.addresses import Addresses
from gateway.web.connections import Connections, LimitedServer
from gateway.web.exchange import Exchange, Exchanges
from gateway.web.health import health_pages
from gateway.web.listener import Listener
from gateway.web.problems import problem
from gateway.web.router import Page, Resource, Router
from gateway.web.service import Service
from gateway.web.shutdown import Shutdown

_LINE_BYTES = 64 * limits.KIB  # for long UID lists and tokens
_SPARE_CONNECTIONS = 1024  # beyond max_streams, for clients between requests
_OPS_CONNECTIONS, _OPS_HEADER_BYTES = 64, limits.MIB
_IDLE_SECONDS = 120  # longer than proxies keep their connections, so that they close first


class Running(NamedTuple):
    url: str
    """Of the page. The service is at its prefix."""
    ops_url: str
    router: Router
    shutdown: Shutdown


@asynccontextmanager
async def serving(settings: Settings, archive: Archive) -> AsyncIterator[Running]:
    server = settings.server

    def figures() -> dict[str, int]:
        health = archive.health()
        own = {"streams": len(exchanges.active), "tasks": len(asyncio.all_tasks())}
        own |= {"memory_reserved_bytes": budget.reserved, "memory_waiting_requests": budget.waiting}
        return health.figures | own | {"ready": int(health.ready)}

    async with AsyncExitStack() as stack:
        path = settings.audit.file
        audit = stack.enter_context(closing(AuditTrail(path))) if path else None
        service = Service(settings, archive)
        routes = [r.name for methods in service.resources().values() for r in methods.values()]
        metrics = Metrics(figures, [*routes, "Other"])
        workers = await stack.enter_async_context(aclosing(Workers(server.memory)))
        budget = workers.budget
        exchanges = Exchanges(settings, workers, metrics, audit)
        ops = health_pages(archive, exchanges, metrics)
        pages = ui.pages(server.prefix) | (ops if server.ops_port is None else {})
        router = _router(server.prefix, service, exchanges, pages)
        tls = None
        if server.tls:
            tls = server_context(server.tls.certificate, server.tls.key, setting="server.tls")
        await stack.enter_async_context(archive.running())
        ops_url = ""
        if server.ops_port is not None:
            probes = Connections(_OPS_CONNECTIONS, _OPS_HEADER_BYTES)
            _, ops_url = await _listen(
                stack, Router(ops, {}, _no_such_page), probes, None, server.ops_port, None
            )
        clients = Connections(server.max_streams + _SPARE_CONNECTIONS, budget.header_bytes)
        runner, url = await _listen(stack, router, clients, server.host, server.port, tls)
        stack.callback(asyncio.create_task(exchanges.watch()).cancel)
        shutdown = Shutdown(runner, exchanges, server.shutdown_timeout)
        stack.push_async_callback(shutdown.drain)
        yield Running(url, ops_url or url, router, shutdown)


def _router(prefix: str, service: Service, exchanges: Exchanges, pages: dict[str, Page]) -> Router:
    async def unknown(exchange: Exchange) -> web.StreamResponse:
        raise NotFound(f"There is no such resource. Studies are at {exchange.caller.base}/studies.")

    resources: dict[str, Resource] = {
        prefix + path: partial(exchanges.handle, partial(service.answer, methods))
        for path, methods in service.resources().items()
    }
    pages = {
        path: partial(_checking_host, exchanges.addresses, page) for path, page in pages.items()
    }
    return Router(pages, resources, partial(exchanges.handle, unknown, named={}))


async def _no_such_page(_: web.BaseRequest) -> web.StreamResponse:
    return problem(NotFound("This port has only /healthz, /readyz and /metrics."), {})


async def _checking_host(
    addresses: Addresses, page: Page, request: web.BaseRequest
) -> web.StreamResponse:
    try:
        addresses.caller(request)
    except GatewayError as error:
        return problem(error, {})
    return await page(request)


async def _listen(
    stack: AsyncExitStack,
    router: Router,
    connections: Connections,
    host: str | None,
    port: int,
    tls: ssl.SSLContext | None,
) -> tuple[web.ServerRunner, str]:
    server = LimitedServer(
        router,
        connections,
        access_log=None,  # It would keep queries, and so patients' names.
        auto_decompress=False,  # It would overlook that a gzip body is cut short.
        keepalive_timeout=_IDLE_SECONDS,
        max_line_size=_LINE_BYTES,
        max_field_size=_LINE_BYTES,
    )
    runner = web.ServerRunner(server, shutdown_timeout=1)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    listener = Listener(runner, host, port, tls)
    try:
        await listener.start()
    except OSError as error:
        raise SetupError(_refusal(error, host, port)) from None
    port = min(runner.addresses, key=len)[1]
    name = "127.0.0.1" if host in (None, "0.0.0.0", "::") else str(host)
    authority = f"[{name}]:{port}" if ":" in name else f"{name}:{port}"
    return runner, f"{'https' if tls else 'http'}://{authority}"


def _refusal(error: OSError, host: str | None, port: int) -> str:
    setting = "--port or server.port" if host else "server.ops_port"
    if error.errno == errno.EADDRINUSE:
        return f"Port {port} is already in use. Choose another with {setting}."
    if error.errno == errno.EACCES:
        return f"This user may not listen on port {port}. Choose one above 1023 with {setting}."
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return f"Can't listen on {host}: {cause}. Set server.host to an address of this machine."
