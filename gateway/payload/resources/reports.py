"""Rendered resources of structured reports (PS3.18 8.7.4)."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing

from gateway import limits
from gateway.archive.contract import Listing
from gateway.archive.instance import Instance
from gateway.dicom import vr
from gateway.dicom.charsets import UTF_8
from gateway.dicom.models import report
from gateway.errors import NotAcceptable
from gateway.io.pacing import checkpoint
from gateway.notices import Code, Notice
from gateway.payload.body.multipart import multipart, multipart_of_any
from gateway.payload.body.pieces import Lazy
from gateway.payload.body.response import Part, Parts, Response, ServiceContext, single
from gateway.payload.encode.text import written
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.resources import metadata

_WRITERS = {media_types.HTML: report.HtmlWriter, media_types.TEXT: report.TextWriter}
_TYPES = (*_WRITERS, media_types.CDA)
_NONE = "There is no structured report here. Accept image/* for pictures."


def are_preferred(accepted: Sequence[Accepted]) -> bool:
    """Return whether the client's best choice is a type that only a report can take."""
    return accepted[0].media_type in _WRITERS


def of_instance(
    context: ServiceContext, instance: Instance, accepted: Sequence[Accepted]
) -> Response:
    """Return one report in the best accepted type."""
    choice = _best(accepted)
    kind = choice.media_type
    etag = context.etag(
        instance.validator, instance.layout.target, "report", choice.container, kind
    )
    part = _part(context, instance, kind)
    in_multipart = choice.container is Container.MULTIPART
    response = multipart(kind, part, etag) if in_multipart else single(part, etag)
    response.charset = UTF_8
    return response


async def of_listing(
    context: ServiceContext, listing: Listing, accepted: Sequence[Accepted], stack: AsyncExitStack
) -> Response:
    """Return the reports of a study or series, one part each."""
    kind = _best(accepted).media_type

    async def each() -> Parts:
        async with aclosing(listing.instances()) as instances:
            async for instance in instances:
                await checkpoint()
                if report.is_report(instance.layout):
                    yield _part(context, instance, kind)

    others = False
    async with aclosing(listing.known()) as instances:
        async for instance in instances:
            await checkpoint()
            others |= not report.is_report(instance.layout)
    etag = context.etag(listing.validator, "reports", kind)
    response = await multipart_of_any(each(), etag, stack, refusal=_NONE)
    response.charset = UTF_8
    if others or not listing.all_known:
        response.notices = [Notice(Code.ONLY_REPORTS)]
    return response


def _best(accepted: Sequence[Accepted]) -> Accepted:
    for choice in accepted:
        if choice.media_type in _TYPES:
            return choice
    raise NotAcceptable(
        f"A structured report can be shown as {', '.join(_TYPES)}, or had as {media_types.DICOM}."
    )


def _part(context: ServiceContext, instance: Instance, kind: str) -> Part:
    if writer := _WRITERS.get(kind):
        content = Lazy(lambda: written(writer(), instance.events(_skips, report.CONTENT_SEQUENCE)))
    else:  # The standard defines no XML for reports, so it is the Native DICOM Model.
        content = metadata.scanned(context, instance, media_types.XML, UTF_8)
    location = f"{context.url(*instance.layout.target)}/rendered"
    return Part(f"{kind}; charset={UTF_8.name}", [content], location)


def _skips(_: int, representation: str, length: int) -> bool:
    return representation in vr.BINARY or length > limits.INLINE_VALUE_BYTES
