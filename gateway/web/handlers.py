"""What each resource answers: a few lines that join the archive to the payload layer."""

from gateway.archive import Instance, Listing
from gateway.dicom import render
from gateway.dicom.events import Value
from gateway.dicom.query import Level, Query
from gateway.errors import Gone
from gateway.payload import frames, media, metadata, results, thumbnails, values
from gateway.payload.answer import Answer
from gateway.payload.frame_list import FrameList
from gateway.payload.rendered import Rendering
from gateway.payload.retrieve import Retrieval
from gateway.payload.upload import Upload
from gateway.web.access import search_within
from gateway.web.call import Call, body_of


def _with_warnings(answer: Answer, listing: Listing) -> Answer:
    answer.warnings = [*listing.warnings, *answer.warnings]
    return answer


async def instances(call: Call) -> Answer:
    listing = await call.listing()
    retrieval = Retrieval(call.context, call.target, listing, call.stack)
    return _with_warnings(await retrieval.answer(call.choices), listing)


async def bulk_data(call: Call, *, pixels_only: bool = False) -> Answer:
    listing = await call.listing()
    retrieval = Retrieval(call.context, call.target, listing, call.stack)
    return _with_warnings(await retrieval.bulk_data(call.choices, pixels_only=pixels_only), listing)


async def attributes(call: Call) -> Answer:
    listing = await call.listing(metadata_only=call.choices[0].media_type != media.XML)
    return _with_warnings(await metadata.answer(call.context, listing, call.choices), listing)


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
    await instance.described()  # The version covers its last byte too.
    if call.named["version"] != instance.version:
        raise Gone("The instance has changed since this URI was made. Retrieve its metadata again.")
    return instance, await values.find(instance, call.named["path"].upper())


async def rendered(call: Call) -> Answer:
    rendering = Rendering(call.context, render.parse_options(call.request.query, thumbnail=False))
    if call.target.instance:
        listed = _frames_if_any(call)
        return await rendering.of_instance(await call.instance(), listed, call.choices)
    listing = await call.listing()
    return _with_warnings(await rendering.of_listing(listing, call.choices, call.stack), listing)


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
