"""One request, as a handler sees it."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from time import monotonic

from aiohttp import http_exceptions, web

from gateway.archive import Archive, Instance, Listing
from gateway.config import Settings
from gateway.dicom.layout import Target
from gateway.payload.answer import Context
from gateway.payload.negotiation import Choice
from gateway.web import content_coding
from gateway.web.access import Principal
from gateway.web.writer import Writer

_CONDITIONS = ("If-Match", "If-None-Match", "If-Range")


@dataclass(slots=True)
class Call:
    request: web.BaseRequest
    named: Mapping[str, str]
    """The variables of its path."""
    settings: Settings
    archive: Archive
    context: Context
    principal: Principal
    target: Target
    """Its study is empty where the request names none. The principal may touch it."""
    choices: tuple[Choice, ...]
    stack: AsyncExitStack
    """Holds what the answer reads from, until it has been sent."""
    writer: Writer
    headers: dict[str, str]
    studies: set[str]
    """Those that the call touched, for the audit trail."""

    async def instance(self, target: Target | None = None, *, prefetch: bool = True) -> Instance:
        opening = self.archive.instance(target or self.target, prefetch=prefetch)
        instance = await self.stack.enter_async_context(opening)
        if instance.validator is None and any(name in self.request.headers for name in _CONDITIONS):
            await instance.described()  # A condition can only be judged against an ETag.
        return instance

    async def listing(self, *, metadata_only: bool = False) -> Listing:
        if self.target.instance and not metadata_only:
            return Listing.of(await self.instance(prefetch=False))
        opening = self.archive.listing(self.target, metadata_only=metadata_only)
        return await self.stack.enter_async_context(opening)


def body_of(request: web.BaseRequest, writer: Writer) -> AsyncIterator[bytes]:
    """Return the request's body, without its content coding. Reading it invites the client."""
    coding = content_coding.of_request(request)
    chunks = _received(request, writer)
    return content_coding.inflated(chunks, coding) if coding else chunks


async def _received(request: web.BaseRequest, writer: Writer) -> AsyncIterator[bytes]:
    """Yield the body as it arrives. A client that stalls in it is cut off, as in an answer."""
    await writer.invite_body()
    while True:
        writer.waiting_since = monotonic()
        try:
            chunk = await request.content.readany()
        except (http_exceptions.HttpProcessingError, web.RequestPayloadError):
            raise content_coding.bad_body() from None
        writer.waiting_since = 0
        if not chunk:
            return
        yield chunk
