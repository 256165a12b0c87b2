"""The writer, which sends a response to the socket, or resets the connection if it can't."""

import asyncio
from collections.abc import Awaitable
from contextlib import aclosing
from time import monotonic

from aiohttp import web
from aiohttp.typedefs import LooseHeaders

from gateway.errors import GatewayError
from gateway.payload.body.codec_pool import MemoryAccount
from gateway.payload.body.pieces import Content, length_of
from gateway.payload.body.response import Response
from gateway.payload.body.stream import BATCH, batches, gather, is_small
from gateway.web.http import conditions, content_coding, transports, warning_headers

# A browser may run what an archive holds as XML. This leaves it no script, origin or request.
_INERT = "sandbox; default-src 'none'"
_MIN_BYTES_PER_SECOND = 1024


class Writer:
    """One request's side of its connection. It sends one response, and measures the client's pace.

    The status is held back until the first bytes of the body have been read. A body never ends
    cleanly at another length than it declared, and `finished` is true only once all is written.
    """

    def __init__(self, request: web.BaseRequest, account: MemoryAccount) -> None:
        self.response: web.StreamResponse | None = None
        """The response, once its status is sent. From then on only `reset` can show a failure."""
        self.started = 0.0
        self.finished = False
        self.sent = 0
        self.waiting_since = 0.0
        """The time at which the present wait for the client began, or 0 if there is none."""
        self._request = request
        self._account = account
        self._invited = False
        self._lag = 0.0
        self._transferred = 0

    async def send(
        self, planned: Response, headers: dict[str, str], base: str
    ) -> web.StreamResponse:
        """Send an answer, after applying the request's conditions, range and content coding."""
        request, asked = self._request, self._request.headers
        gzip = planned.compressible and content_coding.takes_gzip(asked.get("Accept-Encoding", ""))
        headers = _headers(planned, headers, gzip=gzip)
        if planned.status == 200 and request.method in ("GET", "HEAD"):
            if conditions.is_unchanged(asked, headers.get("ETag")):
                planned.status, planned.content = 304, []
            elif "Range" in asked and request.method == "GET" and "Accept-Ranges" in headers:
                await conditions.apply_range(asked, planned, headers)
        length = None if gzip or planned.status in (204, 304) else length_of(planned.content)
        if length is not None:
            headers["Content-Length"] = str(length)
        buffers, status = self._account.codec_pool.budget.buffers, planned.status
        fields: LooseHeaders = headers
        if planned.notices:
            warnings = (("Warning", warning_headers.header(n, base)) for n in planned.notices)
            fields = [*headers.items(), *warnings]
        with buffers:
            if request.method == "HEAD" or not planned.content:
                return await self.finish(web.StreamResponse(status=status, headers=fields))
            if not is_small(planned.content, length, buffers):
                response = web.StreamResponse(status=status, headers=fields)
                await self._stream(response, planned.content, length, gzip=gzip)
                return await self.finish(response)
            chunks = await gather(planned.content)
            if (size := sum(map(len, chunks))) != length:
                raise _misplanned()
            if size > 2 * BATCH and len(chunks) > 1:
                response = web.StreamResponse(status=status, headers=fields)
                await self._start(response)
                # The body takes one system call. Joining so long a one would copy it twice.
                self._open_transport().writelines(filter(None, chunks))
                self.sent, self.waiting_since = size, monotonic()
                await request.writer.drain()
            else:
                # Headers and body share one system call, which saves a fifth of a tile's time.
                response = web.Response(status=status, headers=fields, body=b"".join(chunks))
                self.sent = size
            return await self.finish(response)

    async def finish(self, response: web.StreamResponse) -> web.StreamResponse:
        """Send all that is left of a response, and return it."""
        if self.response is None:
            await self._start(response)
        self.waiting_since = monotonic()
        await response.write_eof()
        self.waiting_since, self.finished = 0, True
        return response

    def invite_body(self) -> None:
        """Answer `Expect: 100-continue`, now that the body is wanted (RFC 9110 10.1.1)."""
        if self._awaits_invitation():
            self._invited = True
            # Through its own writer, aiohttp would take the answer to have begun.
            self._open_transport().write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def update_lag(self, seconds: float) -> float:
        """Return how many seconds the client is behind the minimum rate, `seconds` later.

        Time counts against the client only while it keeps us waiting. Each byte that it sends or
        takes counts for it.
        """
        transport, before = self._request.transport, self._transferred
        unsent = transports.unsent(transport) if transport else 0
        self._transferred = self._request.content.total_bytes + self.sent - unsent
        earned = max(self._transferred - before, 0) / _MIN_BYTES_PER_SECOND
        self._lag = max(self._lag + (seconds if self.waiting_since else 0) - earned, 0)
        return self._lag

    def reset(self) -> None:
        """Reset the connection, if it is still open."""
        if transport := self._request.transport:
            transports.reset(transport)

    def _awaits_invitation(self) -> bool:
        request = self._request
        expected = request.headers.get("Expect", "").lower() == "100-continue"
        return expected and request.version >= (1, 1) and not self._invited

    def _open_transport(self) -> asyncio.Transport:
        if not (transport := self._request.transport) or transport.is_closing():
            raise ConnectionResetError
        return transport

    async def _stream(
        self, response: web.StreamResponse, content: Content, length: int | None, *, gzip: bool
    ) -> None:
        chunks = content_coding.gzipped(batches(content)) if gzip else batches(content)
        async with aclosing(chunks):
            async for chunk in chunks:
                if length is not None and self.sent + len(chunk) > length:
                    raise _misplanned()  # aiohttp would drop the rest.
                if self.response is None:
                    await self._start(response)
                self.sent += len(chunk)
                self.waiting_since = monotonic()
                await response.write(chunk)
                self.waiting_since = 0
        if length not in (None, self.sent):
            raise _misplanned()

    def _start(self, response: web.StreamResponse) -> Awaitable[object]:
        self.response, self.started = response, monotonic()
        self._account.committed = True
        if "Expect" in self._request.headers and self._awaits_invitation():
            response.force_close()  # Else the next request would be taken for the unsent body.
        return response.prepare(self._request)


def _misplanned() -> GatewayError:
    return GatewayError("The answer did not come out at its planned length. Please report this.")


def _headers(planned: Response, common: dict[str, str], *, gzip: bool) -> dict[str, str]:
    headers = common.copy()
    headers["Cache-Control"] = "private, no-cache" if planned.etag else "private, no-store"
    if planned.only_part:
        # Its ranges count the value's bytes. A cache would cut them from the multipart body.
        headers["Cache-Control"] = "no-store"
    varies = (
        "Accept, Accept-Charset, Accept-Encoding"
        if planned.compressible
        else "Accept, Accept-Charset"
    )
    headers["Vary"] = f"{varies}, Origin" if "Vary" in common else varies
    if planned.content_type:
        headers["Content-Type"] = planned.content_type
        if "xml" in planned.content_type:
            headers["Content-Security-Policy"] = _INERT
    if planned.etag:
        headers["ETag"] = f'"{planned.etag}{content_coding.ETAG_SUFFIX if gzip else ""}"'
    if gzip:
        headers["Content-Encoding"] = "gzip"
    if planned.location:
        headers["Content-Location"] = planned.location
    if planned.seekable or planned.only_part:
        headers["Accept-Ranges"] = "bytes"
    if planned.filename:
        headers["Content-Disposition"] = f'attachment; filename="{planned.filename}"'
    return headers
