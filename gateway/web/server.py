"""The gateway's own HTTP server, which the commands and `gateway.running` use."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from gateway.archive import Archive
from gateway.config import Settings
from gateway.io.tls import server_context
from gateway.web.application import open_application
from gateway.web.connections import Connections
from gateway.web.listener import listening
from gateway.web.router import Router
from gateway.web.shutdown import Shutdown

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


@asynccontextmanager
async def serving(settings: Settings, archive: Archive) -> AsyncIterator[RunningServer]:
    """Serve the archive during the block, and then let streams finish before stopping."""
    server, tls = settings.server, None
    if server.tls:
        tls = server_context(server.tls.certificate, server.tls.key, setting="server.tls")
    async with AsyncExitStack() as stack:
        app = await stack.enter_async_context(open_application(settings, archive))
        connections = Connections(server.max_streams + _SPARE_CONNECTIONS, app.header_bytes)
        runner, url = await stack.enter_async_context(
            listening(app.router, connections, server.host, server.port, tls)
        )
        shutdown = Shutdown(app.requests, server.shutdown_timeout, runner)
        stack.push_async_callback(shutdown.drain)
        yield RunningServer(url, url + server.prefix, app.ops_url or url, app.router, shutdown)
