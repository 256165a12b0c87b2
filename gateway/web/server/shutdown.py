"""The graceful shutdown of a gateway, on its own server or on a host's."""

import asyncio
import math
from time import monotonic

from gateway.config import Settings
from gateway.web.http.streams import Streams
from gateway.web.server.listener import Listener

_POLL_SECONDS = 0.005  # Polling keeps all of this off the path of a request.


class Shutdown:
    """The shutdown of one gateway.

    When `drain` returns, every request has either finished or been reset, and each has been
    given to the audit trail.
    """

    def __init__(
        self, streams: Streams, settings: Settings, listener: Listener | None = None
    ) -> None:
        """`listener` is that of the gateway's own server. A host closes its sockets itself."""
        self._listener = listener
        self._streams = streams
        self._timeout = settings.server.shutdown_timeout
        self._timings = settings.timings
        self._deadline = math.inf

    async def drain(self) -> None:
        """Stop listening, let streams finish until the timeout, and reset the rest."""
        self._streams.draining = True
        self._deadline = min(self._deadline, monotonic() + self._timeout)
        try:
            if self._listener:
                await self._listener.stop()
            await self._wait_until_idle()
        finally:
            self.abort()

    def abort(self) -> None:
        """Reset every stream now, so that `drain` waits no longer."""
        self._deadline = -math.inf
        self._streams.abort_all("shutdown")

    async def _wait_until_idle(self) -> None:
        server, last_busy = self._listener.server if self._listener else None, monotonic()
        while monotonic() < self._deadline:
            await asyncio.sleep(_POLL_SECONDS)
            transports = [c.transport for c in server.connections if c.transport] if server else []
            # A finished answer's last bytes may still be in this process's buffers.
            if self._streams.active or any(t.get_write_buffer_size() for t in transports):
                last_busy = monotonic()
            elif not transports or monotonic() - last_busy > self._timings.linger:
                return
