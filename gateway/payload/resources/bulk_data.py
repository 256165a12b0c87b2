"""Bulk data as parts (CP-1483)."""

from collections.abc import Sequence
from contextlib import aclosing

from gateway.archive.instance import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.parse.events import Value
from gateway.errors import NotAcceptable
from gateway.payload.body.multipart import multipart
from gateway.payload.body.response import Part, Parts, Response, ServiceContext, single
from gateway.payload.encode.values import document_bytes, plain_bytes
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.negotiation.transfer_syntax import not_acceptable
from gateway.payload.resources.frames import frame_format

NATIVE = media_types.labelled(media_types.OCTETS, syntaxes.EXPLICIT)


def _plain_part(
    context: ServiceContext, instance: Instance, value: Value, accepted: Sequence[Accepted]
) -> tuple[Container, Part] | None:
    is_document = value.tag == tags.DOCUMENT and not value.parent
    location = context.bulk_url(instance, value.path)
    for choice in accepted:
        if choice.media_type == media_types.OCTETS:
            return choice.container, Part(NATIVE, [plain_bytes(instance, value)], location)
        if is_document and choice.media_type == instance.layout.document_type:
            document = [document_bytes(instance, value)]
            return choice.container, Part(choice.media_type, document, location)
    return None


async def parts_of(
    context: ServiceContext, instance: Instance, value: Value, accepted: Sequence[Accepted]
) -> Parts:
    """Yield the parts of one value, or none if it can't be had in any accepted type."""
    await instance.described()  # Each part's location has the version.
    made: Part | Parts | None = None
    if not (pixels := instance.layout.pixels_of(value)):
        made = (_plain_part(context, instance, value, accepted) or (None, None))[1]
    elif form := frame_format(context, instance, pixels, accepted):
        made = await form.whole(instance)
    if isinstance(made, Part):
        yield made
    elif made:
        async with aclosing(made):
            async for part in made:
                yield part


async def value_response(
    context: ServiceContext, instance: Instance, value: Value, accepted: Sequence[Accepted]
) -> Response:
    """Return the response to a request for a BulkDataURI."""
    await instance.described()
    if pixels := instance.layout.pixels_of(value):
        if not (form := frame_format(context, instance, pixels, accepted)):
            raise not_acceptable(instance.layout)
        made = await form.whole(instance)
        response = form.respond(made)
    elif plain := _plain_part(context, instance, value, accepted):
        container, made = plain
        etag = context.etag(instance.validator, made.location, container, made.content_type)
        in_multipart = container is Container.MULTIPART
        response = multipart(made.media_type, made, etag) if in_multipart else single(made, etag)
    else:
        raise NotAcceptable(f"This value isn't pixel data. Accept {media_types.OCTETS}.")
    if isinstance(made, Part) and not response.seekable:
        response.only_part = made
    return response
