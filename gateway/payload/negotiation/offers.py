"""What each kind of resource offers. Negotiation and the capabilities document both read this."""

from functools import partial

from gateway.dicom.pixels.render.picture import MEDIA_TYPES
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Container, Offer, Offers


def _offers(container: Container, *types: str, by_wildcard: bool = True) -> tuple[Offer, ...]:
    return tuple(Offer(container, media_type, by_wildcard) for media_type in types)


_single = partial(_offers, Container.SINGLE)
_multipart = partial(_offers, Container.MULTIPART)

BULK_TYPES = (media_types.OCTETS, *media_types.COMPRESSED)
DOCUMENTS = (media_types.PDF, media_types.CDA)
_MODELS = (media_types.JSON, media_types.XML)
_PICTURES = tuple(MEDIA_TYPES)
_ONE_VALUE = _single(*BULK_TYPES, *DOCUMENTS, by_wildcard=False)

INSTANCES = Offers(
    _multipart(media_types.DICOM)
    + _multipart(*BULK_TYPES, *DOCUMENTS, *_MODELS, by_wildcard=False)
    + _offers(Container.ZIP, media_types.DICOM, *_MODELS, *BULK_TYPES, by_wildcard=False)
)
INSTANCE = Offers(INSTANCES.types + _single(media_types.DICOM, by_wildcard=False) + _ONE_VALUE)

METADATA = Offers(
    _single(media_types.JSON, media_types.PLAIN_JSON)
    + _multipart(media_types.XML, media_types.JSON)
)
INSTANCE_METADATA = Offers(METADATA.types + _single(media_types.XML))
SEARCH = Offers(_single(media_types.JSON, media_types.PLAIN_JSON) + _multipart(media_types.XML))

VALUES = Offers(_multipart(*BULK_TYPES, *DOCUMENTS))
VALUE = Offers(VALUES.types + _ONE_VALUE)
FRAMES = Offers(_multipart(*BULK_TYPES) + _single(*BULK_TYPES, by_wildcard=False))

_PLAYABLE = (*_PICTURES, *media_types.VIDEO, media_types.HTML, media_types.TEXT, *DOCUMENTS)
RENDERED_INSTANCES = Offers(_multipart(*_PLAYABLE))
RENDERED = Offers(_single(*_PLAYABLE) + RENDERED_INSTANCES.types)
THUMBNAIL = Offers(_single(*_PICTURES))
WADO_URI = Offers(_single(*_PLAYABLE, media_types.DICOM))

RECEIPT = Offers(_single(media_types.JSON, media_types.XML, media_types.PLAIN_JSON))
UPLOADS = Offers(_multipart(media_types.DICOM, *_MODELS) + _single(media_types.DICOM))
CAPABILITIES = Offers(_single(media_types.WADL, media_types.PLAIN_JSON))
OVERVIEW = Offers(_single(media_types.PLAIN_JSON, media_types.WADL))
