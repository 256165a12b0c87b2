"""The one writer: moves an answer to the socket, or breaks the connection so that it shows."""

import socket
import struct
import sys
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from time import monotonic

from aiohttp import web
from zlib_ng import zlib_ng

from gateway.dicom.reader import Chunk
from gateway.errors import GatewayError
from gateway.payload import media
from gateway.payload.answer import Answer
from gateway.payload.pieces import Content, length_of
from gateway.payload.stream import BUDGET, batches, collect, is_small
from gateway.web import conditions

_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
# A browser may run what an archive holds as XML. This leaves it no script, origin or request.
_INERT = "sandbox; default-src 'none'"


class _Response(web.StreamResponse):
    # As aiohttp's own Response does, send the headers along with the first chunk.
    _send_headers_immediately = False


class Writer:
    def __init__(self, request: web.BaseRequest) -> None:
        self.response: web.StreamResponse | None = None
        """Set once the status is out, after which a failure can only be shown by `reset`."""
        self.started = 0.0
        self.finished = False
        self.sent = 0
        self.waiting_since = 0.0
        """When the client last kept us waiting, or 0."""
        self._request = request

    async def send(self, answer: Answer, headers: dict[str, str], base: str) -> web.StreamResponse:
        request, asked = self._request, self._request.headers
        gzip = answer.compressible and _takes_gzip(asked.get("Accept-Encoding", ""))
        headers = _headers(answer, headers, gzip=gzip)
        if answer.status == 200 and request.method != "POST":
            if conditions.is_unchanged(asked, headers.get("ETag")):
                answer.status, answer.content = 304, []
            elif "Range" in asked and (answer.seekable or answer.only_part):
                await conditions.apply_range(asked, answer, headers)
        length = None if gzip or answer.status in (204, 304) else length_of(answer.content)
        if length is not None:
            headers["Content-Length"] = str(length)
        response = _Response(status=answer.status, headers=headers)
        for warning in answer.warnings:
            response.headers.add("Warning", f"299 {base}: {warning}")
        with BUDGET:
            if request.method == "HEAD" or not answer.content:
                await self.finish(response)
            elif is_small(answer.content, length):
                # One write for headers and body takes about a fifth off a tile's time.
                if len(body := await collect(answer.content)) != length:
                    raise _misplanned()
                await self.finish(response, body)
            else:
                await self._stream(response, answer.content, length, gzip=gzip)
        return response

    async def finish(self, response: web.StreamResponse, last: bytes = b"") -> None:
        if self.response is None:
            await self._start(response)
        self.sent += len(last)
        self.waiting_since = monotonic()
        await response.write_eof(last)
        self.waiting_since, self.finished = 0, True

    async def invite_body(self) -> None:
        """Answer `Expect: 100-continue` (RFC 9110 10.1.1)."""
        request = self._request
        if request.version >= (1, 1) and request.headers["Expect"].lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0  # Else aiohttp takes the answer to have begun.

    def reset(self) -> None:
        """Clients overlook a missing boundary, and to HTTP/1.0 a plain close is a clean end."""
        if transport := self._request.transport:
            with suppress(OSError, AttributeError):
                connection = transport.get_extra_info("socket")
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            transport.abort()

    async def _stream(
        self, response: web.StreamResponse, content: Content, length: int | None, *, gzip: bool
    ) -> None:
        async with aclosing(_gzipped(batches(content)) if gzip else batches(content)) as chunks:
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
        await self.finish(response)

    async def _start(self, response: web.StreamResponse) -> None:
        self.response, self.started = response, monotonic()
        await response.prepare(self._request)


def _misplanned() -> GatewayError:
    return GatewayError("The answer did not come out at its planned length. Please report this.")


def _headers(answer: Answer, common: dict[str, str], *, gzip: bool) -> dict[str, str]:
    headers = common.copy()
    headers["Cache-Control"] = "private, no-cache" if answer.etag else "private, no-store"
    varies = (
        "Accept, Accept-Charset, Accept-Encoding"
        if answer.compressible
        else "Accept, Accept-Charset"
    )
    headers["Vary"] = f"{varies}, Origin" if "Vary" in common else varies
    if answer.content_type:
        headers["Content-Type"] = answer.content_type
        if "xml" in answer.content_type:
            headers["Content-Security-Policy"] = _INERT
    if answer.etag:
        headers["ETag"] = f'"{answer.etag}-gzip"' if gzip else f'"{answer.etag}"'
    if gzip:
        headers["Content-Encoding"] = "gzip"
    if answer.location:
        headers["Content-Location"] = answer.location
    if answer.seekable or answer.only_part:
        headers["Accept-Ranges"] = "bytes"
    if answer.filename:
        headers["Content-Disposition"] = f'attachment; filename="{answer.filename}"'
    return headers


def _takes_gzip(header: str) -> bool:
    return any(entry.name == "gzip" and entry.quality for entry in media.parse_list(header))


async def _gzipped(chunks: AsyncGenerator[Chunk, None]) -> AsyncGenerator[Chunk, None]:
    """Level 1 shrinks metadata tenfold, in less time than a hop to a thread would take."""
    deflater = zlib_ng.compressobj(1, wbits=16 + zlib_ng.MAX_WBITS)
    async with aclosing(chunks):
        async for chunk in chunks:
            yield deflater.compress(chunk) + deflater.flush(zlib_ng.Z_SYNC_FLUSH)
    yield deflater.flush()
