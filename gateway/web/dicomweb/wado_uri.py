"""WADO-URI (PS3.18 section 9), as other names for what WADO-RS does."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby

from gateway.archive.contract import Listing
from gateway.archive.instance import Instance
from gateway.dicom.pixels.render.options import parse_uri_options
from gateway.errors import BadRequest
from gateway.payload.body.response import Response, first_acceptable
from gateway.payload.encode.frame_list import FrameList
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Accepted
from gateway.payload.resources.instances import InstancesResponse
from gateway.web.dicomweb.handlers import rendered_instance
from gateway.web.dicomweb.opening import open_instance
from gateway.web.http.context import RequestContext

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
    "annotation",
    "imageAnnotation",
    "presentationUID",
    "presentationSeriesUID",
)


async def instance(ctx: RequestContext) -> Response:
    """Return the instance in the first accepted type that it can take."""
    query = ctx.request.query
    if query.get("requestType") != "WADO" or not all(ctx.target):
        raise BadRequest("WADO-URI needs requestType=WADO, studyUID, seriesUID and objectUID.")
    wanted = media_types.parse_list(query.get("contentType", ""))
    if any(entry.parameters.keys() & {"transfer-syntax", "charset"} for entry in wanted):
        raise BadRequest("Give transferSyntax and charset as parameters, not in contentType.")
    found = await open_instance(ctx)

    async def attempt(accepted: Sequence[Accepted]) -> Response:
        if not _is_file(accepted[0]):
            options = parse_uri_options(query)
            return await rendered_instance(ctx, found, options, _frame(query, found), accepted)
        syntax = query.get("transferSyntax")
        retrieval = InstancesResponse(ctx.service, ctx.target, Listing.of(found), ctx.stack)
        return await retrieval.respond([c._replace(syntax=syntax or c.syntax) for c in accepted])

    runs = [list(run) for _, run in groupby(ctx.accepted, _is_file)]
    return await first_acceptable(partial(attempt, run) for run in runs)


def _is_file(choice: Accepted) -> bool:
    return choice.media_type == media_types.DICOM


def _frame(query: Mapping[str, str], found: Instance) -> FrameList | None:
    if "frameNumber" not in query:
        return None
    frames, pixels = FrameList.parse(query["frameNumber"]), found.layout.pixels.get("")
    if not pixels or frames.count > 1 or next(iter(frames)) >= pixels.frames:
        raise BadRequest("frameNumber must be the number of one of the instance's frames.")
    return frames
