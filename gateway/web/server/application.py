"""The assembly of one gateway's routes and state, apart from the socket that they are served on."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing
from functools import partial
from typing import NamedTuple

from aiohttp import web

from gateway import limits
from gateway.archive import Archive
from gateway.audit.trail import AuditTrail
from gateway.config import Settings
from gateway.errors import GatewayError, NotFound
from gateway.io.tasks import Supervisor
from gateway.payload.body.codec_pool import CodecPool
from gateway.telemetry.metrics import Metrics
from gateway.web.dicomweb import openapi
from gateway.web.dicomweb.service import DicomwebService
from gateway.web.endpoints import Endpoint, dispatch
from gateway.web.http.addresses import Addresses
from gateway.web.http.context import UNKNOWN_ROUTE, RequestContext
from gateway.web.http.lifecycle import Lifecycle
from gateway.web.http.problems import problem
from gateway.web.http.recorder import record
from gateway.web.http.router import Page, Resource, Router
from gateway.web.http.streams import Streams
from gateway.web.server.connections import LimitedServer
from gateway.web.server.listener import listening
from gateway.web.server.probes import health_pages, member_gauges
from gateway.web.signin import login, session_routes, sharing, sign_in_page
from gateway.web.signin.access_control import AccessControl
from gateway.web.ui import page_routes
from gateway.web.ui.viewer import ViewerRoutes

_OPS_CONNECTIONS, _OPS_HEADER_BYTES = 64, limits.MIB


class Application(NamedTuple):
    """A gateway that has started. The gateway's own server, or a host's, gives it requests."""

    router: Router
    streams: Streams
    access: AccessControl
    header_bytes: int
    """The share of `server.memory` that the headers of requests may take."""
    ops_url: str | None
    """The URL of `server.ops_port`, if that is set."""


@asynccontextmanager
async def open_application(
    settings: Settings, archive: Archive, mount_path: str | None = None
) -> AsyncIterator[Application]:
    """Start the archive, the codec threads and the audit trail, and stop them after the block.

    `mount_path` is the gateway's path in a host's application, or None on its own server. The
    caller ends all requests before it leaves the block.
    """
    server, root = settings.server, mount_path or ""

    def read_gauges() -> dict[str, int]:
        health = archive.health()
        own = {"streams": len(streams.active), "tasks": len(asyncio.all_tasks())}
        own |= {"memory_reserved_bytes": budget.reserved, "memory_waiting_requests": budget.waiting}
        return health.metrics | own | {"ready": int(health.ready)}

    async with AsyncExitStack() as stack:
        file = settings.audit.file
        audit = stack.enter_context(closing(AuditTrail(file))) if file else None
        access = AccessControl(settings, root)
        service, addresses = DicomwebService(settings, access), Addresses(settings, mount_path)
        viewer = await ViewerRoutes.load(settings)
        endpoints = [
            *session_routes.endpoints(access, viewer.link_destination),
            *login.endpoints(access),
            *sharing.endpoints(access),
            *viewer.endpoints,
        ]
        names = [route.name for routes in service.resources.values() for route in routes.values()]
        names += [*(endpoint.name for endpoint in endpoints), UNKNOWN_ROUTE]
        metrics = Metrics(read_gauges, names, partial(member_gauges, archive))
        codec_pool = await stack.enter_async_context(aclosing(CodecPool(server.memory)))
        budget = codec_pool.budget
        streams = Streams(
            settings, audit, partial(record, metrics, audit, settings.log.level == "debug")
        )
        requests = Lifecycle(settings, archive, codec_pool, streams, addresses.caller)
        probes = health_pages(archive, streams, metrics)
        pages = (
            page_routes.pages(server.prefix, root, has_viewer=viewer.installed)
            | sign_in_page.pages()
        )
        pages |= openapi.pages(access, service, endpoints, addresses)
        if server.ops_port is None:
            pages |= probes
        router = Router(
            _guarded_pages(root, pages, addresses),
            _resources(root + server.prefix, service, access, requests)
            | _endpoints(root, endpoints, access, requests),
            partial(requests.handle, _no_such_resource, path_params={}),
        )
        await stack.enter_async_context(archive.running())
        ops_url = None
        if server.ops_port is not None:
            ops = LimitedServer(
                Router(probes, {}, _no_such_probe), _OPS_CONNECTIONS, _OPS_HEADER_BYTES
            )
            _, ops_url = await stack.enter_async_context(listening(ops, None, server.ops_port))
        stack.callback(asyncio.create_task(streams.cut_off_slow_clients()).cancel)
        tasks = await stack.enter_async_context(Supervisor())
        tasks.start(access.watch(), "watcher of the secret files")
        yield Application(router, streams, access, budget.header_bytes, ops_url)


def _resources(
    prefix: str, service: DicomwebService, access: AccessControl, requests: Lifecycle
) -> dict[str, Resource]:
    return {
        prefix + path: partial(requests.handle, access.guard(partial(service.respond, methods)))
        for path, methods in service.resources.items()
    }


def _endpoints(
    root: str, endpoints: Sequence[Endpoint], access: AccessControl, requests: Lifecycle
) -> dict[str, Resource]:
    by_path: dict[str, dict[str, Endpoint]] = {}
    for endpoint in endpoints:
        by_path.setdefault(root + endpoint.path, {})[endpoint.method] = endpoint
    return {
        path: partial(requests.handle, partial(dispatch, access, methods))
        for path, methods in by_path.items()
    }


def _guarded_pages(root: str, pages: Mapping[str, Page], addresses: Addresses) -> dict[str, Page]:
    """Return the pages below `root`, each behind the checks of the peer and of `Host`."""

    async def guard(page: Page, request: web.BaseRequest) -> web.StreamResponse:
        try:
            addresses.caller(request)
        except GatewayError as error:
            return problem(error, {})
        return await page(request)

    return {root + path: partial(guard, page) for path, page in pages.items()}


async def _no_such_resource(ctx: RequestContext) -> web.StreamResponse:
    if mended := sign_in_page.mended_link(ctx):
        return web.Response(status=302, headers=sign_in_page.PRIVATE | {"Location": mended})
    raise NotFound(f"There is no such resource. Studies are at {ctx.caller.base}/studies.")


async def _no_such_probe(_: web.BaseRequest) -> web.StreamResponse:
    return problem(NotFound("This port has only /healthz, /readyz and /metrics."), {})
