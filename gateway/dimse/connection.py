"""One TCP or TLS connection, with back-pressure in both directions and an idle timeout."""

import asyncio
import socket
from contextlib import suppress
from typing import cast

from gateway import limits
from gateway.dimse.errors import AssociationLost
from gateway.dimse.progress import Progress
from gateway.errors import ArchiveTimeout

_READ_AHEAD = limits.MIB
_CLOSE_SECONDS = 0.5
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)


class Connection(asyncio.Protocol):
    """The transport connection of an association. Unlike `StreamReader`, it copies no bytes.

    Only one task may wait on it at a time. Reading from the socket pauses while `_READ_AHEAD` bytes
    are unread. A wait raises `ArchiveTimeout` after `timeout` seconds without activity.
    """

    _transport: asyncio.Transport

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._chunks: list[bytes] = []
        self._buffered = 0
        self._writable = True
        self._acknowledged = False
        """Whether we have written since data last arrived. A write carries the TCP ACK."""
        self._waiter: asyncio.Future[bool] | None = None
        self._waiting_since = 0.0
        self._progress: Progress | None = None
        self._watchdog: asyncio.TimerHandle | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._lost = asyncio.Event()
        self.closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # uvloop's own socket object duplicates the descriptor each time that it sets an option.
        self._socket: socket.socket = transport.get_extra_info("socket").dup()
        self._enable(socket.TCP_NODELAY)

    def data_received(self, data: bytes) -> None:
        if self.closed:
            return
        self._chunks.append(data)
        self._buffered += len(data)
        self._acknowledged = False
        if self._buffered - len(data) < _READ_AHEAD <= self._buffered:
            self._transport.pause_reading()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self._socket.close()
        self._lost.set()
        for timer in filter(None, (self._deadline, self._watchdog)):
            timer.cancel()
        self._wake()

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = True
        self._wake()

    @property
    def has_unread(self) -> bool:
        return bool(self._chunks)

    async def read(self, progress: Progress | None = None) -> list[bytes]:
        """Return all the chunks that have arrived, waiting until there is at least one."""
        while not self._chunks:
            # A sender that uses Nagle's algorithm holds the end of each message until we
            # acknowledge the rest, 40 ms late by default. Linux forgets this option.
            if _QUICKACK and not (self.closed or self._acknowledged):
                self._enable(_QUICKACK)
            await self._wait("sent nothing", progress)
        if self._buffered >= _READ_AHEAD and not self.closed:
            self._transport.resume_reading()
        chunks, self._chunks, self._buffered = self._chunks, [], 0
        return chunks

    def write(self, data: bytes) -> None:
        """Queue bytes to send. If the connection has ended, `read` and `drain` report it."""
        if not self.closed and not self._transport.is_closing():
            self._transport.write(data)
            self._acknowledged = True

    async def drain(self) -> None:
        while not self._writable:
            await self._wait("took no data")

    async def wait_closed(self) -> None:
        await self._lost.wait()

    def close(self) -> None:
        """Send what is queued, and give the peer a moment to close its side (PS3.8 9.1.4)."""
        if not self.closed:
            self.closed = True
            self._chunks.clear()
            if self._transport.can_write_eof() and not self._transport.is_closing():
                self._transport.resume_reading()
                with suppress(OSError):
                    self._transport.write_eof()
            else:
                self._transport.close()
            loop = asyncio.get_running_loop()
            self._deadline = loop.call_later(_CLOSE_SECONDS, self._transport.abort)
            self._wake()

    async def _wait(self, fault: str, progress: Progress | None = None) -> None:
        if self.closed:
            raise AssociationLost("The connection to the PACS ended early. Its log may tell why.")
        loop = asyncio.get_running_loop()
        self._waiter, self._progress = loop.create_future(), progress
        self._waiting_since = loop.time()
        # One timer that is set again only when it fires costs less than one for each wait.
        self._watchdog = self._watchdog or loop.call_later(self._timeout, self._check_silence)
        if not await self._waiter:
            raise ArchiveTimeout(
                f"The PACS {fault} for {self._timeout:g} s. If it is only slow, raise the timeout."
            )

    def _wake(self, *, timed_out: bool = False) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(not timed_out)

    def _check_silence(self) -> None:
        self._watchdog, loop = None, asyncio.get_running_loop()
        if not self._waiter or self._waiter.done():
            return
        silence = loop.time() - self._waiting_since
        if self._progress:
            silence = min(silence, self._progress.silence)
        if silence < self._timeout:
            self._watchdog = loop.call_later(self._timeout - silence, self._check_silence)
        else:
            self._wake(timed_out=True)

    def _enable(self, option: int) -> None:
        with suppress(OSError, ValueError):  # The socket may have been closed already.
            self._socket.setsockopt(socket.IPPROTO_TCP, option, 1)
