"""Responses as the payload layer hands them to the writer, and the context that shapes them."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

from gateway.archive.instance import Instance
from gateway.dicom.charsets import Charset
from gateway.dicom.describe.bulk import BulkRules
from gateway.errors import NotAcceptable
from gateway.notices import Notice
from gateway.payload.body.pieces import Content
from gateway.payload.body.response_cache import ResponseCache
from gateway.payload.body.zip.index import ZipIndexCache


class ServiceContext(NamedTuple):
    """The settings and address that shape one gateway's answers, and its caches for them."""

    base: str
    """The service's URL, as the client sees it."""
    rules: BulkRules
    wildcard_as_stored: bool
    salt: str
    """Text that differs whenever the same request to the same archive could give other bytes."""
    response_cache: ResponseCache | None = None
    zip_indexes: ZipIndexCache | None = None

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
    """One part of a multipart, or the whole of a single-part response."""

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
class Response:
    """A response that has yet to be sent: its status, the facts for its headers, and its body.

    Nothing in `content` is read until the writer sends it. Equal values of `etag` promise equal
    bytes, so whatever shapes the body must have gone into it.
    """

    content_type: str
    content: Content
    etag: str | None = None
    location: str = ""
    status: int = 200
    notices: Sequence[Notice] = ()
    filename: str = ""
    seekable: bool = False
    """Whether `Range` counts bytes of the body."""
    cut: Callable[[int, int], Content] | None = None
    """A function that returns a range of the body, if it has a cheaper way than skipping pieces."""
    only_part: Part | None = None
    """The multipart's one part, if `Range` counts bytes of that part and not of the body."""
    compressible: bool = False
    charset: Charset | None = None
    """The character set that the gateway wrote its text in, if it wrote any."""


async def first_acceptable(attempts: Iterable[Callable[[], Awaitable[Response]]]) -> Response:
    """Return the first answer that can be made, or raise the first attempt's refusal."""
    reasons = []
    for attempt in attempts:
        try:
            return await attempt()
        except NotAcceptable as refusal:
            reasons.append(str(refusal))
    raise NotAcceptable(reasons[0] if reasons else "None of the accepted types applies here.")


def single(part: Part, etag: str | None) -> Response:
    """Return a response whose body is one part, and to which `Range` applies."""
    return Response(part.content_type, part.content, etag, part.location, seekable=True)
