"""What each kind of resource offers. Negotiation and the capabilities document both read this."""

from gateway.dicom import render
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Container, Menu, Offer


def _offers(container: Container, *types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return tuple(Offer(container, media_type, by_wildcard) for media_type in types)


def _single(*types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return _offers(Container.SINGLE, *types, by_wildcard=by_wildcard)


def _multipart(*types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return _offers(Container.MULTIPART, *types, by_wildcard=by_wildcard)


BULK_TYPES = (media_types.OCTETS, *media_types.COMPRESSED)
DOCUMENTS = (media_types.PDF, media_types.CDA)
_MODELS = (media_types.JSON, media_types.XML)
_PICTURES = tuple(render.MEDIA_TYPES)
_ONE_VALUE = _single(*BULK_TYPES, *DOCUMENTS, by_wildcard=False)

INSTANCES = Menu(
    _multipart(media_types.DICOM)
    + _multipart(*BULK_TYPES, *DOCUMENTS, *_MODELS, by_wildcard=False)
    + _offers(Container.ZIP, media_types.DICOM, *_MODELS, *BULK_TYPES, by_wildcard=False)
)
INSTANCE = Menu(INSTANCES.offers + _single(media_types.DICOM, by_wildcard=False) + _ONE_VALUE)

METADATA = Menu(
    _single(media_types.JSON, media_types.PLAIN_JSON)
    + _multipart(media_types.XML, media_types.JSON)
)
INSTANCE_METADATA = Menu(METADATA.offers + _single(media_types.XML))
SEARCH = Menu(_single(media_types.JSON, media_types.PLAIN_JSON) + _multipart(media_types.XML))

VALUES = Menu(_multipart(*BULK_TYPES, *DOCUMENTS))
VALUE = Menu(VALUES.offers + _ONE_VALUE)
FRAMES = Menu(_multipart(*BULK_TYPES) + _single(*BULK_TYPES, by_wildcard=False))

_PLAYABLE = (*_PICTURES, *media_types.VIDEO, media_types.HTML, media_types.TEXT, *DOCUMENTS)
RENDERED_INSTANCES = Menu(_multipart(*_PLAYABLE))
RENDERED = Menu(_single(*_PLAYABLE) + RENDERED_INSTANCES.offers)
THUMBNAIL = Menu(_single(*_PICTURES))
WADO_URI = Menu(_single(*_PLAYABLE, media_types.DICOM))

RECEIPT = Menu(_single(media_types.JSON, media_types.XML, media_types.PLAIN_JSON))
UPLOADS = Menu(_multipart(media_types.DICOM, *_MODELS) + _single(media_types.DICOM))
CAPABILITIES = Menu(_single(media_types.WADL, media_types.PLAIN_JSON))
OVERVIEW = Menu(_single(media_types.PLAIN_JSON, media_types.WADL))
