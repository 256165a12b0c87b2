"""Bulk data as parts (CP-1483)."""

from collections.abc import Sequence
from contextlib import aclosing

from gateway.archive import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.events import Bulk, Element, Encapsulated, Event, Value
from gateway.dicom.layout import Layout, Pixels
from gateway.errors import NotAcceptable, NotFound
from gateway.payload import media
from gateway.payload import pixels as px
from gateway.payload.answer import Answer, Context, Part, Parts, multipart, single
from gateway.payload.frames import form_of
from gateway.payload.negotiation import Choice, Container
from gateway.payload.pieces import Lazy, Piece, Pieces
from gateway.payload.stream import collect
from gateway.payload.transfer_syntax import not_acceptable

NATIVE = media.labelled(media.OCTETS, syntaxes.EXPLICIT)
_LONGEST_PADDING = 16


def pixels_of(layout: Layout, value: Event) -> Pixels | None:
    pixels = layout.pixels.get(value.parent)
    return pixels if pixels and pixels.value.tag == value.tag else None


def as_bulk(rules: BulkRules, event: Event) -> Value | None:
    """Return the event if metadata refers to its value instead of holding it, or else None."""
    if isinstance(event, Element):
        return event if rules.is_bulk(event.tag, event.vr, len(event.value)) else None
    return event if isinstance(event, Bulk | Encapsulated) else None


async def find(instance: Instance, path: str) -> Value:
    """Return the value that a BulkDataURI names, whatever the thresholds are."""
    parent, tag = path[:-8], int(path[-8:], 16)
    if (pixels := instance.layout.pixels.get(parent)) and pixels.value.tag == tag:
        return pixels.value
    if value := (await instance.described()).find(path):
        return value
    async for events in instance.events(lambda *_: True, int(path[:8], 16)):
        for event in events:
            empty = isinstance(event, Element) and not event.value
            if (
                (event.tag, event.parent) == (tag, parent)
                and isinstance(event, Value)
                and not empty
            ):
                return event
    raise NotFound("The instance has no value at this path. Take the URI from its metadata.")


def plain_bytes(instance: Instance, value: Value, start: int = 0, stop: int | None = None) -> Piece:
    """Return some or all of a value that isn't pixels."""
    if isinstance(value, Element):
        return value.value[start:stop]
    assert isinstance(value, Bulk)
    return px.stored_bytes(instance.data, value, start, None if stop is None else stop - start)


def document_bytes(instance: Instance, value: Value) -> Piece:
    """Return an Encapsulated Document without the padding that makes its length even."""
    layout = instance.layout
    stored = len(value.value) if isinstance(value, Element) else getattr(value, "length", 0)
    if layout.document_length and layout.document_length == stored - 1:
        return plain_bytes(instance, value, 0, layout.document_length)
    if layout.document_type != media.CDA:
        return plain_bytes(instance, value)

    # Encapsulated Document Length is optional, and XML that ends in a NUL is not well-formed.
    async def unpadded() -> Pieces:
        head = await collect([plain_bytes(instance, value, 0, min(4, stored))])
        tail = await collect(
            [plain_bytes(instance, value, max(stored - _LONGEST_PADDING, 0), stored)]
        )
        is_utf_16 = b"\0" in head  # There, a NUL is half of a character.
        padding = 0 if is_utf_16 else len(tail) - len(tail.rstrip(b"\0"))
        yield plain_bytes(instance, value, 0, stored - padding)

    return Lazy(unpadded)


def document_part(context: Context, instance: Instance, value: Value) -> Part:
    """Return an Encapsulated Document as a part of its own media type."""
    location = context.bulk_url(instance, value.path)
    return Part(instance.layout.document_type, [document_bytes(instance, value)], location)


def _plain_part(
    context: Context, instance: Instance, value: Value, choices: Sequence[Choice]
) -> tuple[Container, Part] | None:
    is_document = value.tag == tags.DOCUMENT and not value.parent
    for choice in choices:
        if choice.media_type == media.OCTETS:
            location = context.bulk_url(instance, value.path)
            return choice.container, Part(NATIVE, [plain_bytes(instance, value)], location)
        if is_document and choice.media_type == instance.layout.document_type:
            return choice.container, document_part(context, instance, value)
    return None


async def parts_of(
    context: Context, instance: Instance, value: Value, choices: Sequence[Choice]
) -> Parts:
    """Yield the parts of one value, or none if it can't be had in any accepted type."""
    await instance.described()  # Each part's location has the version.
    made: Part | Parts | None = None
    if not (pixels := pixels_of(instance.layout, value)):
        made = (_plain_part(context, instance, value, choices) or (None, None))[1]
    elif form := form_of(context, instance, pixels, choices):
        made = await form.whole(instance)
    if isinstance(made, Part):
        yield made
    elif made:
        async with aclosing(made):
            async for part in made:
                yield part


async def value_answer(
    context: Context, instance: Instance, value: Value, choices: Sequence[Choice]
) -> Answer:
    """Return the response to a request for a BulkDataURI."""
    await instance.described()
    if pixels := pixels_of(instance.layout, value):
        if not (form := form_of(context, instance, pixels, choices)):
            raise not_acceptable(instance.layout)
        made = await form.whole(instance)
        answer = form.answer(made)
    elif plain := _plain_part(context, instance, value, choices):
        container, made = plain
        etag = context.etag(instance.validator, made.location, container, made.content_type)
        in_multipart = container is Container.MULTIPART
        answer = multipart(made.media_type, made, etag) if in_multipart else single(made, etag)
    else:
        raise NotAcceptable(f"This value isn't pixel data. Accept {media.OCTETS}.")
    if isinstance(made, Part) and not answer.seekable:
        answer.only_part = made
    return answer
