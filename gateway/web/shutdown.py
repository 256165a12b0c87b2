"""Graceful shutdown of the HTTP server."""

import asyncio
import math
from time import monotonic

from aiohttp import web

from gateway.web.exchange import Exchanges

LINGER_SECONDS = 2.0
"""How long idle connections stay open after the last answer.

A proxy may be about to send an upload on one, and could not send it again. This is longer than
`keepalive_timeout` in the shipped nginx files, so nginx always closes first.
"""
_POLL_SECONDS = 0.005  # Polling keeps all of this off the path of a request.


class Shutdown:
    """The shutdown of one server.

    When `drain` returns, every request has either finished or been reset, and each has been
    given to the audit trail.
    """

    def __init__(self, runner: web.BaseRunner, exchanges: Exchanges, timeout: float) -> None:
        self._runner = runner
        self._exchanges = exchanges
        self._timeout = timeout
        self._deadline = math.inf

    async def drain(self) -> None:
        """Stop listening, let streams finish until the timeout, and reset the rest."""
        self._exchanges.draining = True
        self._deadline = min(self._deadline, monotonic() + self._timeout)
        try:
            for listener in self._runner.sites:
                await listener.stop()
            await self._wait_until_idle()
        finally:
            self.abort()

    def abort(self) -> None:
        """Reset every stream now, so that `drain` waits no longer."""
        self._deadline = -math.inf
        self._exchanges.abort_all("shutdown")

    async def _wait_until_idle(self) -> None:
        server, last_busy = self._runner.server, monotonic()
        assert server
        while monotonic() < self._deadline:
            await asyncio.sleep(_POLL_SECONDS)
            transports = [c.transport for c in server.connections if c.transport]
            # A finished answer's last bytes may still be in this process's buffers.
            if self._exchanges.active or any(t.get_write_buffer_size() for t in transports):
                last_busy = monotonic()
            elif not transports or monotonic() - last_busy > LINGER_SECONDS:
                return
