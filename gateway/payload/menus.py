"""What each kind of resource offers. Negotiation and the capabilities document both read this."""

from gateway.dicom import render
from gateway.payload import media
from gateway.payload.negotiation import Container, Menu, Offer


def _offers(container: Container, *types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return tuple(Offer(container, media_type, by_wildcard) for media_type in types)


def _single(*types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return _offers(Container.SINGLE, *types, by_wildcard=by_wildcard)


def _multipart(*types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return _offers(Container.MULTIPART, *types, by_wildcard=by_wildcard)


BULK_TYPES = (media.OCTETS, *media.COMPRESSED)
DOCUMENTS = (media.PDF, media.CDA)
_MODELS = (media.JSON, media.XML)
_PICTURES = tuple(render.MEDIA_TYPES)
_ONE_VALUE = _single(*BULK_TYPES, *DOCUMENTS, by_wildcard=False)

INSTANCES = Menu(
    _multipart(media.DICOM)
    + _multipart(*BULK_TYPES, *DOCUMENTS, *_MODELS, by_wildcard=False)
    + _offers(Container.ZIP, media.DICOM, *_MODELS, *BULK_TYPES, by_wildcard=False)
)
INSTANCE = Menu(INSTANCES.offers + _single(media.DICOM, by_wildcard=False) + _ONE_VALUE)

METADATA = Menu(_single(media.JSON, media.PLAIN_JSON) + _multipart(media.XML, media.JSON))
INSTANCE_METADATA = Menu(METADATA.offers + _single(media.XML))
SEARCH = Menu(_single(media.JSON, media.PLAIN_JSON) + _multipart(media.XML))

VALUES = Menu(_multipart(*BULK_TYPES, *DOCUMENTS))
VALUE = Menu(VALUES.offers + _ONE_VALUE)
FRAMES = Menu(_multipart(*BULK_TYPES) + _single(*BULK_TYPES, by_wildcard=False))

_PLAYABLE = (*_PICTURES, *media.VIDEO, media.HTML, media.TEXT, *DOCUMENTS)
RENDERED_INSTANCES = Menu(_multipart(*_PLAYABLE))
RENDERED = Menu(_single(*_PLAYABLE) + RENDERED_INSTANCES.offers)
THUMBNAIL = Menu(_single(*_PICTURES))
WADO_URI = Menu(_single(*_PLAYABLE, media.DICOM))

RECEIPT = Menu(_single(media.JSON, media.XML, media.PLAIN_JSON))
UPLOADS = Menu(_multipart(media.DICOM, *_MODELS) + _single(media.DICOM))
CAPABILITIES = Menu(_single(media.WADL, media.PLAIN_JSON))
OVERVIEW = Menu(_single(media.PLAIN_JSON, media.WADL))
