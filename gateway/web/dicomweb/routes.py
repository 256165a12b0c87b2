"""DICOMweb's route table. Its paths are templates below the service's URL."""

from collections.abc import Iterator
from functools import partial

from gateway.access.principal import Right
from gateway.dicom.query import Level
from gateway.payload.negotiation import offers
from gateway.payload.negotiation.accept import Offers
from gateway.web.dicomweb import handlers, wado_uri
from gateway.web.dicomweb.parameters import SEARCH_KEYS
from gateway.web.dicomweb.shortfalls import INCOMPLETE
from gateway.web.http.route import Route

STUDY = "/studies/{study}"
SERIES = f"{STUDY}/series/{{series}}"
INSTANCE = f"{SERIES}/instances/{{instance}}"
FRAMES = "/frames/{frames}"
BULK_DATA_URI = f"{INSTANCE}/bulkdata/{{version}}/{{path}}"
WADO_URI = "/wado"

_WITH_TEXT = ("accept", "charset")
_PICTURING = ("accept", "annotation", "quality", "viewport", "window", "iccprofile")
_SEARCHING = (*_WITH_TEXT, SEARCH_KEYS, "includefield", "limit", "offset", "fuzzymatching")


def _retrieving(level: str, path: str) -> Iterator[Route]:
    one = path == INSTANCE
    pixel_data = partial(handlers.all_bulk_data, pixels_only=True)
    values = offers.VALUE if one else offers.VALUES
    metadata = offers.INSTANCE_METADATA if one else offers.METADATA
    instances = offers.INSTANCE if one else offers.INSTANCES
    some = () if one else (INCOMPLETE,)
    plain, with_text = ("accept", *some), (*_WITH_TEXT, *some)
    yield Route(f"Retrieve{level}", path, handlers.instances, instances, with_text)
    yield Route(
        f"Retrieve{level}Metadata", f"{path}/metadata", handlers.attributes, metadata, with_text
    )
    yield Route(
        f"Retrieve{level}Bulkdata", f"{path}/bulkdata", handlers.all_bulk_data, values, plain
    )
    yield Route(f"Retrieve{level}PixelData", f"{path}/pixeldata", pixel_data, values, plain)
    yield from _rendering(level, path, offers.RENDERED if one else offers.RENDERED_INSTANCES, *some)


def _rendering(level: str, path: str, offered: Offers, *more: str) -> Iterator[Route]:
    yield Route(
        f"RetrieveRendered{level}",
        f"{path}/rendered",
        handlers.rendered,
        offered,
        (*_PICTURING, "charset", *more),
    )
    yield Route(
        f"Retrieve{level}Thumbnail",
        f"{path}/thumbnail",
        handlers.thumbnail,
        offers.THUMBNAIL,
        _PICTURING,
    )


def _searching(name: str, path: str, level: Level) -> Route:
    return Route(
        f"SearchFor{name}", path, partial(handlers.search, level=level), offers.SEARCH, _SEARCHING
    )


def _storing(name: str, path: str) -> Route:
    return Route(name, path, handlers.store, offers.RECEIPT, method="POST", rights=(Right.STORE,))


# The router tries these in turn, so the busiest come first.
ROUTES = (
    Route("RetrieveFrames", INSTANCE + FRAMES, handlers.listed_frames, offers.FRAMES),
    Route("RetrieveBulkdata", BULK_DATA_URI, handlers.value, offers.VALUE),
    Route("RetrieveBulkdataFrames", BULK_DATA_URI + FRAMES, handlers.value_frames, offers.FRAMES),
    *_retrieving("Instance", INSTANCE),
    *_retrieving("Series", SERIES),
    *_retrieving("Study", STUDY),
    *_rendering("Frames", INSTANCE + FRAMES, offers.RENDERED),
    _searching("Studies", "/studies", Level.STUDY),
    _searching("Series", "/series", Level.SERIES),
    _searching("Instances", "/instances", Level.INSTANCE),
    _searching("StudySeries", f"{STUDY}/series", Level.SERIES),
    _searching("StudyInstances", f"{STUDY}/instances", Level.INSTANCE),
    _searching("StudySeriesInstances", f"{SERIES}/instances", Level.INSTANCE),
    _storing("StoreInstances", "/studies"),
    _storing("StoreStudyInstances", STUDY),
    Route(
        "RetrieveByUri",
        WADO_URI,
        wado_uri.instance,
        offers.WADO_URI,
        wado_uri.PARAMETERS,
        uids=wado_uri.UIDS,
    ),
)
