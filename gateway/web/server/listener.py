"""The listening sockets of the HTTP server."""

import asyncio
import errno
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from gateway import limits
from gateway.errors import SetupError
from gateway.web.http.router import Router
from gateway.web.server.connections import Connections, LimitedServer

_BACKLOG = 1024
_LINE_BYTES = 64 * limits.KIB  # for long UID lists and tokens
_IDLE_SECONDS = 120  # longer than proxies keep their connections, so that they close first
_LAST_HANDSHAKE_SECONDS = 1.0


@asynccontextmanager
async def listening(
    router: Router,
    connections: Connections,
    host: str | None,
    port: int,
    tls: ssl.SSLContext | None = None,
) -> AsyncIterator[tuple[web.ServerRunner, str]]:
    """Serve a router on a port during the block, and yield aiohttp's runner and the root URL."""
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
    try:
        try:
            await Listener(runner, host, port, tls).start()
        except OSError as error:
            raise SetupError(_explain_bind_error(error, host, port)) from None
        port = min(runner.addresses, key=len)[1]  # With port 0, each family has its own. Take IPv4.
        name = "127.0.0.1" if host in (None, "0.0.0.0", "::") else str(host)
        authority = f"[{name}]:{port}" if ":" in name else f"{name}:{port}"
        yield runner, f"{'https' if tls else 'http'}://{authority}"
    finally:
        await runner.cleanup()


def _explain_bind_error(error: OSError, host: str | None, port: int) -> str:
    setting = "--port or server.port" if host else "server.ops_port"
    if error.errno == errno.EADDRINUSE:
        return f"Port {port} is already in use. Choose another with {setting}."
    if error.errno == errno.EACCES:
        return f"This user may not listen on port {port}. Choose one above 1023 with {setting}."
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return f"Can't listen on {host}: {cause}. Set server.host to an address of this machine."


class Listener(web.TCPSite):
    """A TCP site that drops no established connection when it stops.

    The host `::`, like None, means every address, IPv4 and IPv6. Each family gets a socket of
    its own, so IPv4 peers keep their plain addresses, and a kernel without IPv6 is no error.
    """

    def __init__(
        self, runner: web.BaseRunner, host: str | None, port: int, tls: ssl.SSLContext | None
    ) -> None:
        host = None if host == "::" else host
        super().__init__(runner, host, port, ssl_context=tls, backlog=_BACKLOG)

    async def stop(self) -> None:
        """Refuse new connections, and serve those that the kernel has already completed.

        Closing a listening socket resets its backlog. A proxy may have begun to send an upload
        on such a connection, and could not send it again.
        """
        # The duplicates keep the backlogs alive while the event loop lets go of the originals.
        duplicates = []
        with suppress(OSError):  # The process may be out of file descriptors.
            for original in getattr(self._server, "sockets", None) or ():
                duplicates.append(socket.fromfd(original.fileno(), original.family, original.type))
        await super().stop()
        waiting = [connection for s in duplicates for connection in _accept_all_and_close(s)]
        await asyncio.gather(*map(self._serve, waiting))

    async def _serve(self, connection: socket.socket) -> None:
        assert self._runner.server
        with suppress(OSError):  # The client left, or its TLS handshake failed.
            await asyncio.get_running_loop().connect_accepted_socket(
                self._runner.server,
                connection,
                ssl=self._ssl_context,
                ssl_handshake_timeout=_LAST_HANDSHAKE_SECONDS if self._ssl_context else None,
            )


def _accept_all_and_close(listening: socket.socket) -> Iterator[socket.socket]:
    with listening, suppress(OSError):  # An empty backlog raises BlockingIOError.
        listening.setblocking(False)
        for _ in range(_BACKLOG):
            yield listening.accept()[0]
