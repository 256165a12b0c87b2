"""WADO-URI (PS3.18 section 9), as other names for what WADO-RS does."""

from collections.abc import Mapping

from gateway.archive import Listing
from gateway.dicom import render
from gateway.errors import BadRequest, NotAcceptable
from gateway.payload import media
from gateway.payload.answer import Answer
from gateway.payload.frame_list import FrameList
from gateway.payload.rendered import Rendering
from gateway.payload.retrieve import Retrieval
from gateway.web.call import Call

UIDS = ("studyUID", "seriesUID", "objectUID")
PARAMETERS = (
    "requestType",
    *UIDS,
    "contentType",
    "charset",
    "transferSyntax",
    "frameNumber",
    "imageQuality",
    "rows",
    "columns",
    "region",
    "windowCenter",
    "windowWidth",
)


def uids(query: Mapping[str, str]) -> list[str]:
    if query.get("requestType") != "WADO" or not all(map(query.get, UIDS)):
        raise BadRequest("WADO-URI needs requestType=WADO, studyUID, seriesUID and objectUID.")
    return [query[name] for name in UIDS]


async def instance(call: Call) -> Answer:
    query = call.request.query
    wanted = media.parse_list(query.get("contentType", ""))
    if any(entry.parameters.keys() & {"transfer-syntax", "charset"} for entry in wanted):
        raise BadRequest("Give transferSyntax and charset as parameters, not in contentType.")
    if query.get("anonymize", "no") != "no":
        raise NotAcceptable("The gateway doesn't anonymize. Ask without that parameter.")
    as_file = [c for c in call.choices if c.media_type == media.DICOM]
    if call.choices[0] in as_file:
        syntax = query.get("transferSyntax")
        retrieval = Retrieval(
            call.context, call.target, Listing.of(await call.instance()), call.stack
        )
        return await retrieval.answer([c._replace(syntax=syntax or c.syntax) for c in as_file])
    rendering = Rendering(call.context, render.parse_uri_options(query))
    found, frames = await call.instance(), None
    if "frameNumber" in query:
        frames, pixels = FrameList.parse(query["frameNumber"]), found.layout.pixels.get("")
        if not pixels or frames.count > 1 or next(iter(frames)) >= pixels.frames:
            raise BadRequest("frameNumber must be the number of one of the instance's frames.")
    return await rendering.of_instance(found, frames, call.choices)
