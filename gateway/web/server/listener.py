"""The listening sockets of the HTTP server."""

import asyncio
import errno
import os
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from gateway.errors import SetupError

_BACKLOG = 1024
_LAST_HANDSHAKE_SECONDS = 1.0


class Listener:
    """A server's listening sockets, which drop no established connection when they stop."""

    def __init__(
        self, server: web.Server, sockets: asyncio.Server, tls: ssl.SSLContext | None
    ) -> None:
        self.server = server
        self.addresses = [listening.getsockname() for listening in sockets.sockets]
        self._sockets = sockets
        self._tls = tls

    @property
    def port(self) -> int:
        """The port. With port 0 each family has its own, and this is that of IPv4."""
        return int(min(self.addresses, key=len)[1])

    async def stop(self) -> None:
        """Refuse new connections, and serve those that the kernel has already completed.

        Closing a listening socket resets its backlog. A proxy may have begun to send an upload
        on such a connection, and could not send it again.
        """
        # The duplicates keep the backlogs alive while the event loop lets go of the originals.
        duplicates = []
        with suppress(OSError):  # The process may be out of file descriptors.
            for original in self._sockets.sockets or ():
                duplicates.append(socket.fromfd(original.fileno(), original.family, original.type))
        self._sockets.close()
        waiting = [connection for s in duplicates for connection in _accept_all_and_close(s)]
        await asyncio.gather(*map(self._serve, waiting))

    async def _serve(self, connection: socket.socket) -> None:
        with suppress(OSError):  # The client left, or its TLS handshake failed.
            await asyncio.get_running_loop().connect_accepted_socket(
                self.server,
                connection,
                ssl=self._tls,
                ssl_handshake_timeout=_LAST_HANDSHAKE_SECONDS if self._tls else None,
            )


@asynccontextmanager
async def listening(
    server: web.Server, host: str | None, port: int, tls: ssl.SSLContext | None = None
) -> AsyncIterator[tuple[Listener, str]]:
    """Run a server on a port during the block, and yield its listener and its root URL.

    The host `::`, like None, means every address, IPv4 and IPv6. Each family gets a socket of
    its own, so IPv4 peers keep their plain addresses, and a kernel without IPv6 is no error.
    """
    try:
        sockets = await asyncio.get_running_loop().create_server(
            server, None if host == "::" else host, port, ssl=tls, backlog=_BACKLOG
        )
    except OSError as error:
        raise SetupError(_explain_bind_error(error, host, port)) from None
    listener, runner = Listener(server, sockets, tls), web.ServerRunner(server, shutdown_timeout=1)
    name = "127.0.0.1" if host in (None, "0.0.0.0", "::") else str(host)
    name = f"[{name}]" if ":" in name else name
    try:
        await runner.setup()
        yield listener, f"{'https' if tls else 'http'}://{name}:{listener.port}"
    finally:
        await listener.stop()
        await runner.cleanup()


def _explain_bind_error(error: OSError, host: str | None, port: int) -> str:
    setting = "--port or server.port" if host else "server.ops_port"
    if error.errno == errno.EADDRINUSE:
        return f"Port {port} is already in use. Choose another with {setting}."
    if error.errno == errno.EACCES:
        return f"This user may not listen on port {port}. Choose one above 1023 with {setting}."
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return f"Can't listen on {host}: {cause}. Set server.host to an address of this machine."


def _accept_all_and_close(listening: socket.socket) -> Iterator[socket.socket]:
    with listening, suppress(OSError):  # An empty backlog raises BlockingIOError.
        listening.setblocking(False)
        for _ in range(_BACKLOG):
            yield listening.accept()[0]
