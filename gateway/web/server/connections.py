"""Limits on the connections of the gateway's own listener, and on the headers that they hold.

In a host's application, these limits are the host's.
"""

import asyncio
from itertools import islice
from time import monotonic
from typing import Any

from aiohttp import StreamReader, web

from gateway import limits
from gateway.telemetry.logs import get_logger
from gateway.web.http import transports
from gateway.web.http.router import Page

_HEAD_BYTES = 256 * limits.KIB
"""The limit on one request's line and headers together."""
# aiohttp keeps each header as bytes and as text, in a few objects.
_COPIES, _BYTES_PER_FIELD = 2, 128
_ORDINARY_BYTES = 4 * limits.KIB
_LOG_SECONDS = 60

_log = get_logger(__name__)


def _refusal(status: str, text: str, headers: str = "") -> bytes:
    head = f"HTTP/1.1 {status}\r\nConnection: close\r\nContent-Type: text/plain\r\n{headers}"
    return f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode()


_TOO_LARGE = _refusal(
    "431 Request Header Fields Too Large",
    f"The headers are over {_HEAD_BYTES // limits.KIB} KiB together. Send fewer.\n",
)
_NO_MEMORY = _refusal(
    "503 Service Unavailable",
    "The gateway's memory for request headers is full. Ask again, or raise server.memory.\n",
    "Retry-After: 2\r\n",
)


class Connections:
    """The open connections of one listener, limited in number and in the memory of their headers.

    Past a limit, one connection is closed to make room. Refusing newcomers instead would let
    whoever came first lock everybody else out.
    """

    def __init__(self, most: int, header_bytes: int) -> None:
        self._most = most
        self._header_bytes = header_bytes
        self._held: dict[_Connection, int] = {}
        self._total = 0
        self._quiet_until = 0.0

    def add(self, connection: "_Connection") -> None:
        self._held[connection] = 0
        if len(self._held) > self._most:
            idle = (other for other in self._held if not other.is_busy)
            self._evict(min(idle, key=lambda other: other.last_request), "connections", b"")

    def remove(self, connection: "_Connection") -> None:
        self._total -= self._held.pop(connection, 0)

    def update(self, connection: "_Connection", held: int) -> None:
        """Note how much memory a connection's headers now take."""
        if connection not in self._held:
            return
        self._total += held - self._held[connection]
        self._held[connection] = held
        while self._total > self._header_bytes:
            largest = max(self._held, key=self._held.__getitem__)
            self._evict(largest, "header_memory", _NO_MEMORY if largest.is_arriving else b"")

    def _evict(self, connection: "_Connection", limit: str, response: bytes) -> None:
        connection.dismiss(response)
        if monotonic() > self._quiet_until:
            self._quiet_until = monotonic() + _LOG_SECONDS
            _log.warning("connection_evicted", limit=limit)


class _Connection(web.RequestHandler):
    """One connection, which counts the bytes that it receives outside of bodies.

    aiohttp holds a request's headers until the next request has begun. So the bytes of the
    last two requests count, with those of any that are queued or still arriving.
    """

    __slots__ = ("_arriving", "_body", "_connections", "_earlier", "_latest", "last_request")

    def __init__(self, server: web.Server, connections: Connections, **options: Any) -> None:
        super().__init__(server, loop=asyncio.get_running_loop(), **options)
        self.last_request = monotonic()
        self._connections = connections
        self._earlier = self._latest = self._arriving = 0
        self._body: StreamReader | None = None
        """The body of the latest request, until all of it has arrived."""

    @property
    def is_arriving(self) -> bool:
        """Whether some of a request's headers have come, but not all."""
        return bool(self._arriving)

    @property
    def is_busy(self) -> bool:
        """Whether a request is being answered, or its answer is still being sent."""
        unsent = self.transport and self.transport.get_write_buffer_size()
        return bool(self._request_in_progress or self._messages or unsent)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._connections.add(self)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._connections.remove(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        body, queued = self._body, len(self._messages)
        before = body.total_bytes if body else 0
        super().data_received(data)
        if (
            len(data) <= _ORDINARY_BYTES
            and not (queued or body or self._latest or self._arriving)
            and len(self._messages) == 1
            and self._messages[0][1].is_eof()
        ):
            # This is one small, whole request. The limit on connections bounds the memory of those,
            # so they go uncounted, which saves a twentieth of a tile's time.
            self.last_request = monotonic()
            return
        outside = len(data) - (body.total_bytes - before if body else 0)
        if len(self._messages) > queued:
            self._note_requests(queued, outside)
        elif body is None:
            self._arriving += outside
        elif body.is_eof():
            self._body = None
            self._latest += max(outside, 0)
        if self._arriving > _HEAD_BYTES:
            self.dismiss(_TOO_LARGE)
        self._connections.update(self, _COPIES * (self._earlier + self._latest + self._arriving))

    def _note_requests(self, queued: int, outside: int) -> None:
        """Count the requests whose headers have just been completed."""
        size = self._arriving
        for message, body in islice(self._messages, queued, None):
            outside -= body.total_bytes
            size += len(getattr(message, "raw_headers", ())) * _BYTES_PER_FIELD // _COPIES
        self._body = None if body.is_eof() else body
        self._earlier = self._latest + (self._earlier if queued else 0)
        self._latest, self._arriving = size + max(outside, 0), 0
        self.last_request = monotonic()

    def dismiss(self, response: bytes) -> None:
        """Close the connection. One that is in the middle of an answer is reset."""
        self._connections.remove(self)
        if transport := self.transport:
            if self.is_busy:
                transports.reset(transport)
                return
            transport.write(response)
            self.force_close()


class LimitedServer(web.Server):
    """aiohttp's server, whose connections keep to the limits of a `Connections`."""

    def __init__(self, handler: Page, connections: Connections, **options: Any) -> None:
        super().__init__(handler, handler_cancellation=True)
        self._limits = connections
        self._options = options

    def __call__(self) -> web.RequestHandler:
        return _Connection(self, self._limits, **self._options)
