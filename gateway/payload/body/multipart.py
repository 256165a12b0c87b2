"""The multipart/related container (RFC 2387)."""

import secrets
from contextlib import AsyncExitStack, aclosing

from gateway.errors import NotAcceptable
from gateway.payload.body.pieces import FLUSH, Lazy, Pieces, length_of
from gateway.payload.body.response import Part, Parts, Response
from gateway.payload.negotiation.media_types import MULTIPART


def multipart(media_type: str, parts: Part | Parts, etag: str | None) -> Response:
    """Return a multipart/related response (RFC 2387).

    The boundary is the ETag if there is one, so that equal ETags mean equal bytes.
    """
    boundary = etag or secrets.token_hex(16)
    content_type = f'{MULTIPART}; type="{media_type}"; boundary={boundary}'
    # There is no preamble, since Python's dicomweb-client can't read one.
    opening, between = f"--{boundary}".encode(), f"\r\n--{boundary}".encode()
    if isinstance(parts, Part):
        return Response(
            content_type, [opening + _head(parts), *parts.content, between + b"--"], etag
        )

    async def pieces(parts: Parts) -> Pieces:
        yield opening
        async with aclosing(parts):
            async for part in parts:
                for piece in (_head(part), *part.content, between, FLUSH):
                    yield piece
        yield b"--"

    return Response(content_type, [Lazy(lambda: pieces(parts))], etag)


def _head(part: Part) -> bytes:
    # OHIF knows Content-Type only in this letter case.
    head = f"\r\nContent-Type: {part.content_type}\r\n"
    if part.location:
        head += f"Content-Location: {part.location}\r\n"
    if (length := length_of(part.content)) is not None:
        head += f"Content-Length: {length}\r\n"
    return f"{head}{part.headers}\r\n".encode()


async def multipart_of_any(
    parts: Parts, etag: str | None, stack: AsyncExitStack, *, refusal: str
) -> Response:
    """Return a multipart of its first part's type, or raise `NotAcceptable` if it has no part."""
    await stack.enter_async_context(aclosing(parts))
    if not (first := await anext(parts, None)):
        raise NotAcceptable(refusal)

    async def all_parts(first: Part) -> Parts:
        yield first
        async with aclosing(parts):
            async for part in parts:
                yield part

    return multipart(first.media_type, all_parts(first), etag)
