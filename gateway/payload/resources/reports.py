"""Rendered resources of structured reports (PS3.18 8.7.4)."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing

from gateway import limits
from gateway.archive import Instance, Listing
from gateway.dicom import report, vr
from gateway.dicom.charsets import UTF_8
from gateway.errors import NotAcceptable
from gateway.io.pacing import checkpoint
from gateway.payload.body.multipart import multipart, prepend
from gateway.payload.body.pieces import Lazy, Pieces
from gateway.payload.body.response import Answer, Context, Part, Parts, single
from gateway.payload.encode.text import written
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Choice, Container
from gateway.payload.resources import metadata

_WRITERS = {media_types.HTML: report.HtmlWriter, media_types.TEXT: report.TextWriter}
_TYPES = (*_WRITERS, media_types.CDA)


def are_preferred(choices: Sequence[Choice]) -> bool:
    """Return whether the client's best choice is a type that only a report can take."""
    return choices[0].media_type in _WRITERS


def of_instance(context: Context, instance: Instance, choices: Sequence[Choice]) -> Answer:
    """Return one report in the best accepted type."""
    choice = _best(choices)
    kind = choice.media_type
    etag = context.etag(
        instance.validator, instance.layout.target, "report", choice.container, kind
    )
    part = _part(context, instance, kind)
    in_multipart = choice.container is Container.MULTIPART
    answer = multipart(kind, part, etag) if in_multipart else single(part, etag)
    answer.charset = UTF_8
    return answer


async def of_listing(
    context: Context, listing: Listing, choices: Sequence[Choice], stack: AsyncExitStack
) -> Answer:
    """Return the reports of a study or series, one part each."""
    kind = _best(choices).media_type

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
    parts = await stack.enter_async_context(aclosing(each()))
    if not (first := await anext(parts, None)):
        raise NotAcceptable("There is no structured report here. Accept image/* for pictures.")
    answer = multipart(
        kind, prepend(first, parts), context.etag(listing.validator, "reports", kind)
    )
    answer.charset = UTF_8
    if others or not listing.all_known:
        answer.warnings = ["Any instance that is not a structured report is left out."]
    return answer


def _best(choices: Sequence[Choice]) -> Choice:
    for choice in choices:
        if choice.media_type in _TYPES:
            return choice
    raise NotAcceptable(
        f"A structured report can be shown as {', '.join(_TYPES)}, or had as {media_types.DICOM}."
    )


def _part(context: Context, instance: Instance, kind: str) -> Part:
    def pieces() -> Pieces:
        return written(_WRITERS[kind](), instance.events(_skips, report.CONTENT_SEQUENCE))

    # The standard defines no XML for reports, so it is the Native DICOM Model.
    content = (
        Lazy(pieces)
        if kind in _WRITERS
        else metadata.scanned(context, instance, media_types.XML, UTF_8)
    )
    location = f"{context.url(*instance.layout.target)}/rendered"
    return Part(f"{kind}; charset={UTF_8.name}", [content], location)


def _skips(_: int, representation: str, length: int) -> bool:
    return representation in vr.BINARY or length > limits.INLINE_VALUE_BYTES
