"""The gateway's own HTTP server, which the commands and `gateway.running` use."""

import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from gateway.archive.contract import Archive
from gateway.config import Settings
from gateway.config.settings import ServerTls
from gateway.io.reloading import log_failed_reload
from gateway.io.tasks import Supervisor
from gateway.io.tls import ReloadableContext, server_context
from gateway.web.http.router import Router
from gateway.web.server.application import open_application
from gateway.web.server.connections import LimitedServer
from gateway.web.server.listener import listening
from gateway.web.server.shutdown import Shutdown

_SPARE_CONNECTIONS = 1024  # beyond max_streams, for clients between requests


class RunningServer(NamedTuple):
    """A server that is listening."""

    url: str
    """The server's root, where the page is."""
    service_url: str
    """The root of the DICOMweb service."""
    ops_url: str
    """The root of the probes and metrics."""
    router: Router
    shutdown: Shutdown
    reload: Callable[[Settings], Awaitable[None]]
    """Takes `auth` and `server.tls` from new settings, and reads their files again."""


@asynccontextmanager
async def serving(settings: Settings, archive: Archive) -> AsyncIterator[RunningServer]:
    """Serve the archive during the block, and then let streams finish before stopping."""
    server = settings.server
    certificate = None
    if server.tls:
        certificate = ReloadableContext("server.tls", server.tls, _tls_context, _tls_files)

    async def reload(new: Settings) -> None:
        await app.access.reload(new)
        if certificate and new.server.tls:
            await certificate.reload(new.server.tls)
        elif certificate or new.server.tls:
            log_failed_reload("server.tls", "Turning HTTPS on or off takes a restart.")

    async with AsyncExitStack() as stack:
        tls = None
        if certificate:
            tls = certificate.context
            tasks = await stack.enter_async_context(Supervisor())
            tasks.start(certificate.watch(settings.timings), "watcher of the certificate")
        app = await stack.enter_async_context(open_application(settings, archive))
        limited = LimitedServer(
            app.router, server.max_streams + _SPARE_CONNECTIONS, app.header_bytes, settings.timings
        )
        listener, url = await stack.enter_async_context(
            listening(limited, server.host, server.port, tls)
        )
        shutdown = Shutdown(app.streams, settings, listener)
        stack.push_async_callback(shutdown.drain)
        service_url, ops_url = url + server.prefix, app.ops_url or url
        yield RunningServer(url, service_url, ops_url, app.router, shutdown, reload)


def _tls_files(tls: ServerTls) -> list[Path | None]:
    return [tls.certificate, tls.key]


def _tls_context(tls: ServerTls, _: ssl.SSLContext | None) -> ssl.SSLContext:
    return server_context(tls.certificate, tls.key, setting="server.tls")
