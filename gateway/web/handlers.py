"""The handler of each resource, which joins the archive to the payload layer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from gateway.archive import Instance, Listing
from gateway.dicom import render
from gateway.dicom.events import Value
from gateway.dicom.query import Level, Query
from gateway.dicom.report import is_report
from gateway.errors import Gone
from gateway.payload import frames, media, metadata, reports, results, thumbnails, values
from gateway.payload.answer import Answer, first_acceptable
from gateway.payload.frame_list import FrameList
from gateway.payload.negotiation import Choice
from gateway.payload.rendered import Rendering
from gateway.payload.retrieve import Retrieval
from gateway.payload.upload import Upload
from gateway.web.access import search_within
from gateway.web.call import Call, body_of

# The page of a report needs no script, origin or request, so it gets none.
_INERT = "sandbox; default-src 'none'"


async def _listing(call: Call, *, metadata_only: bool = False) -> Listing:
    """Return the target's listing. Two targets never share a validator, and so never an ETag."""
    listing = await call.listing(metadata_only=metadata_only)
    return replace(listing, validator=listing.validator and f"{call.target} {listing.validator}")


def _with_warnings(answer: Answer, listing: Listing) -> Answer:
    answer.warnings = [*listing.warnings, *answer.warnings]
    return answer


def _with_location(answer: Answer, call: Call, resource: str) -> Answer:
    """Give a single-part answer the Content-Location that PS3.18 8.6.1 requires."""
    if not answer.location and not answer.content_type.startswith(media.MULTIPART):
        answer.location = f"{call.context.url(*call.target)}/{resource}"
    return answer


async def instances(call: Call) -> Answer:
    listing = await _listing(call)
    retrieval = Retrieval(call.context, call.target, listing, call.stack)
    return _with_warnings(await retrieval.answer(call.choices), listing)


async def bulk_data(call: Call, *, pixels_only: bool = False) -> Answer:
    listing = await _listing(call)
    retrieval = Retrieval(call.context, call.target, listing, call.stack)
    return _with_warnings(await retrieval.bulk_data(call.choices, pixels_only=pixels_only), listing)


async def attributes(call: Call) -> Answer:
    listing = await _listing(call, metadata_only=call.choices[0].media_type != media.XML)
    answer = await metadata.answer(call.context, listing, call.choices)
    return _with_location(_with_warnings(answer, listing), call, "metadata")


async def listed_frames(call: Call) -> Answer:
    listed = FrameList.parse(call.named["frames"])
    instance = await call.instance()
    pixels = instance.layout.pixels.get("")
    return await frames.answer(call.context, instance, pixels, listed, call.choices)


async def value(call: Call) -> Answer:
    instance, found = await _named_value(call)
    return await values.value_answer(call.context, instance, found, call.choices)


async def value_frames(call: Call) -> Answer:
    listed = FrameList.parse(call.named["frames"])
    instance, found = await _named_value(call)
    pixels = values.pixels_of(instance.layout, found)
    return await frames.answer(call.context, instance, pixels, listed, call.choices)


async def _named_value(call: Call) -> tuple[Instance, Value]:
    instance = await call.instance()
    await instance.described()  # It has no version until its last byte has arrived.
    if call.named["version"] != instance.version:
        raise Gone("The instance has changed since this URI was made. Retrieve its metadata again.")
    return instance, await values.find(instance, call.named["path"].upper())


async def rendered(call: Call) -> Answer:
    options = render.parse_options(call.request.query, thumbnail=False)
    if call.target.instance:
        listed = _frames_if_any(call)
        return await rendered_instance(call, await call.instance(), options, listed, call.choices)
    listing, choices = await _listing(call), call.choices
    pictures = partial(Rendering(call.context, options).of_listing, listing, choices, call.stack)
    texts = partial(reports.of_listing, call.context, listing, choices, call.stack)
    attempts = (texts, pictures) if reports.are_preferred(choices) else (pictures, texts)
    return _with_warnings(await first_acceptable(attempts), listing)


async def rendered_instance(
    call: Call,
    instance: Instance,
    options: render.Options,
    listed: FrameList | None,
    choices: Sequence[Choice],
) -> Answer:
    """Return an instance, or some of its frames, as pictures, a video, a document or text."""
    if is_report(instance.layout) and not listed:
        answer = reports.of_instance(call.context, instance, choices)
        call.headers["Content-Security-Policy"] = _INERT
        return answer
    rendering = Rendering(call.context, options)
    answer = await rendering.of_instance(instance, listed, choices)
    return _with_location(answer, call, f"frames/{listed}/rendered" if listed else "rendered")


async def thumbnail(call: Call) -> Answer:
    rendering = Rendering(call.context, render.parse_options(call.request.query, thumbnail=True))
    listed, target = _frames_if_any(call), call.target
    if not target.instance:
        target = await thumbnails.representative(call.archive, target)
    instance = await call.instance(target, prefetch=False)
    return await rendering.of_instance(instance, listed, call.choices, still=True)


def _frames_if_any(call: Call) -> FrameList | None:
    listed = call.named.get("frames")
    return FrameList.parse(listed) if listed else None


async def search(call: Call, *, level: Level) -> Answer:
    query = Query.parse(level, tuple(filter(None, call.target)), call.request.query.items())
    archive, only = call.archive, call.principal.studies
    searching = archive.search(query) if only is None else search_within(archive, query, only)
    async with searching as matches:
        page = await results.gather(call.context, query, matches, call.choices[0])
    call.studies |= page.studies
    return page.answer(empty_as_200=call.settings.compat.empty_search_as_200)


async def store(call: Call) -> Answer:
    upload = Upload(
        call.context,
        call.archive,
        call.settings.state_folder(),
        call.target.study,
        call.principal.permits,
    )
    content_type = call.request.headers.get("Content-Type", "")
    try:
        answer = await upload.answer(
            content_type, body_of(call.request, call.writer), call.choices[0]
        )
    finally:
        call.studies.update(v.target.study for v in upload.verdicts if v.target and v.target.study)
    if answer.location:
        call.headers["Location"] = answer.location
    return answer
