"""What the payload layer hands to the writer, and what it needs to know to make one."""

import secrets
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

from gateway.archive import Instance
from gateway.dicom.bulk import BulkRules
from gateway.dicom.charsets import Charset
from gateway.errors import NotAcceptable
from gateway.payload.media import MULTIPART
from gateway.payload.pieces import FLUSH, Content, Lazy, Pieces, length_of
from gateway.payload.response_cache import ResponseCache


class Context(NamedTuple):
    """The settings and address that shape one gateway's answers, and its cache of them."""

    base: str
    """The service's URL, as the client sees it."""
    rules: BulkRules
    wildcard_as_stored: bool
    salt: str
    """Differs whenever the same request to the same archive could give other bytes."""
    response_cache: ResponseCache | None = None

    def url(self, study: str, series: str = "", instance: str = "") -> str:
        below = f"/instances/{instance}" if instance else ""
        return f"{self.base}/studies/{study}" + (f"/series/{series}{below}" if series else "")

    def bulk_url(self, instance: Instance, path: str = "") -> str:
        """Return a BulkDataURI. The instance must be whole, since the URI names its version."""
        assert instance.version is not None
        return f"{self.url(*instance.layout.target)}/bulkdata/{instance.version}/{path}"

    def etag(self, validator: str | None, *form: object) -> str | None:
        """Return the ETag of one representation, or None for something without a validator.

        `form` must hold everything else that shapes the body, in objects whose `repr` is the
        same in every process.
        """
        if validator is None:
            return None
        facts = f"{self.salt} {self.base} {validator} {form}"
        return blake2b(facts.encode(), digest_size=16).hexdigest()


class Part(NamedTuple):
    content_type: str
    content: Content
    location: str = ""
    headers: str = ""
    """More header lines, each with its CRLF."""

    @property
    def media_type(self) -> str:
        return self.content_type.partition(";")[0]


Parts = AsyncGenerator[Part, None]


@dataclass(slots=True)
class Answer:
    content_type: str
    content: Content
    etag: str | None = None
    location: str = ""
    status: int = 200
    warnings: Sequence[str] = ()
    filename: str = ""
    seekable: bool = False
    """Whether `Range` counts bytes of the body."""
    only_part: Part | None = None
    """Where `Range` counts bytes of a multipart's one part instead."""
    compressible: bool = False
    charset: Charset | None = None
    """The character set that the gateway wrote its text in, if it wrote any."""


async def first_acceptable(attempts: Iterable[Callable[[], Awaitable[Answer]]]) -> Answer:
    """Return the first answer that can be made, or raise the first attempt's refusal."""
    reasons = []
    for attempt in attempts:
        try:
            return await attempt()
        except NotAcceptable as refusal:
            reasons.append(str(refusal))
    raise NotAcceptable(reasons[0] if reasons else "None of the accepted types applies here.")


def single(part: Part, etag: str | None) -> Answer:
    return Answer(part.content_type, part.content, etag, part.location, seekable=True)


def multipart(media_type: str, parts: Part | Parts, etag: str | None) -> Answer:
    """RFC 2387. The boundary follows from the ETag, so equal answers have equal bytes."""
    boundary = etag or secrets.token_hex(16)
    content_type = f'{MULTIPART}; type="{media_type}"; boundary={boundary}'
    # No preamble, which Python's dicomweb-client can't read.
    opening, between = f"--{boundary}".encode(), f"\r\n--{boundary}".encode()
    if isinstance(parts, Part):
        return Answer(content_type, [opening + _head(parts), *parts.content, between + b"--"], etag)

    async def pieces(parts: Parts) -> Pieces:
        yield opening
        async with aclosing(parts):
            async for part in parts:
                for piece in (_head(part), *part.content, between, FLUSH):
                    yield piece
        yield b"--"

    return Answer(content_type, [Lazy(lambda: pieces(parts))], etag)


def _head(part: Part) -> bytes:
    # OHIF knows Content-Type only in this letter case.
    head = f"\r\nContent-Type: {part.content_type}\r\n"
    if part.location:
        head += f"Content-Location: {part.location}\r\n"
    if (length := length_of(part.content)) is not None:
        head += f"Content-Length: {length}\r\n"
    return f"{head}{part.headers}\r\n".encode()


async def prepend(first: Part, rest: Parts) -> Parts:
    """Put back a part that was taken to see whether there is any."""
    yield first
    async with aclosing(rest):
        async for part in rest:
            yield part
