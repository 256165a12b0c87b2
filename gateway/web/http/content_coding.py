"""Compression of answers, and of the bodies of requests (RFC 9110 8.4)."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from aiohttp import web
from zlib_ng import zlib_ng

from gateway import limits
from gateway.dicom.parse.reader import Chunk
from gateway.errors import BadRequest
from gateway.io.pacing import checkpoint
from gateway.io.source import CHUNK
from gateway.payload.negotiation import media_types
from gateway.web.http.problems import HttpError

ETAG_SUFFIX = f"-gzip{zlib_ng.ZLIBNG_VERSION}"
"""The end of a gzipped response's ETag. Another version of zlib-ng may give other bytes."""

_BLOCK = 64 * limits.KIB
_GZIP_BITS = 16 + zlib_ng.MAX_WBITS
_CODINGS = ("gzip", "x-gzip", "deflate")


def takes_gzip(accept_encoding: str) -> bool:
    """Return whether an `Accept-Encoding` header allows gzip."""
    entries = media_types.parse_list(accept_encoding)
    return any(entry.name == "gzip" and entry.quality for entry in entries)


async def gzipped(chunks: AsyncGenerator[Chunk, None]) -> AsyncGenerator[Chunk, None]:
    """Yield the same gzip stream for the same bytes, however they are cut into chunks."""
    # Level 1 shrinks metadata tenfold, in less time than a hop to a thread would take.
    deflater = zlib_ng.compressobj(1, wbits=_GZIP_BITS)
    held = bytearray()
    async with aclosing(chunks):
        async for chunk in chunks:
            held += chunk
            # The output depends on how much each call is given, so each is given one block.
            packed: list[bytes] = []
            while len(held) >= _BLOCK:
                packed += deflater.compress(held[:_BLOCK]), deflater.flush(zlib_ng.Z_SYNC_FLUSH)
                del held[:_BLOCK]
            if packed:
                yield b"".join(packed)
    yield deflater.compress(held) + deflater.flush()


def of_request(request: web.BaseRequest) -> str | None:
    """Return the coding to undo in a request's body, if any. Raise 415 if it can't be undone."""
    listed = ",".join(request.headers.getall("Content-Encoding", ())).lower().split(",")
    codings = [name for name in map(str.strip, listed) if name not in ("", "identity")]
    if not codings or not request.body_exists:
        return None
    if request.content.total_compressed_bytes is not None:
        # A host's server has inflated the body, and does not say whether the stream was cut short.
        # Only a multipart body shows that by itself, since a boundary must follow each part.
        if request.content_type == media_types.MULTIPART:
            return None
        raise _unsupported("identity")
    if len(codings) > 1 or codings[0] not in _CODINGS:
        raise _unsupported("gzip, deflate, identity")
    return codings[0]


async def inflated(chunks: AsyncIterator[bytes], coding: str) -> AsyncIterator[bytes]:
    """Yield a body's content in short chunks. It raises unless the stream ends as it should."""
    inflater = None
    async for data in chunks:
        while data:
            # A gzip body may have several members (RFC 1952 2.2).
            if inflater is None or (inflater.eof and coding != "deflate"):
                inflater = zlib_ng.decompressobj(_window_bits(coding, data[0]))
            elif inflater.eof:
                raise bad_body()
            try:
                while content := inflater.decompress(data, CHUNK):
                    yield content
                    await checkpoint()
                    if inflater.eof:
                        break
                    data = inflater.unconsumed_tail
            except zlib_ng.error:  # type: ignore[misc]  # The stub mistypes it.
                raise bad_body() from None
            data = inflater.unused_data
    if not (inflater and inflater.eof):
        raise bad_body()


def bad_body() -> BadRequest:
    return BadRequest("The body is cut off or badly encoded. Send it again.")


def _window_bits(coding: str, first_byte: int) -> int:
    if coding != "deflate":
        return _GZIP_BITS
    # Some clients leave out the zlib wrapper, whose first byte names method 8 (RFC 1950 2.2).
    return zlib_ng.MAX_WBITS if first_byte & 0x0F == 8 else -zlib_ng.MAX_WBITS


def _unsupported(accepted: str) -> HttpError:
    return HttpError(
        415,
        f"The gateway can't undo this Content-Encoding. Use one of: {accepted}.",
        {"Accept-Encoding": accepted},
    )
