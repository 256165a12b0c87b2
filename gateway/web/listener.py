"""The listening sockets of the HTTP server."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress

from aiohttp import web

_BACKLOG = 1024
_LAST_HANDSHAKE_SECONDS = 1.0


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
