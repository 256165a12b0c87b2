"""Finds the values that BulkDataURIs name, and gives the bytes of those that aren't pixels."""

from gateway.archive.instance import Instance
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.parse.events import Bulk, Element, Encapsulated, Event, Value
from gateway.errors import NotFound
from gateway.payload.body.pieces import Lazy, Piece, Pieces
from gateway.payload.body.stream import collect
from gateway.payload.encode import pixels as px
from gateway.payload.negotiation import media_types

_LONGEST_PADDING = 16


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
            is_there = event.tag == tag and event.parent == parent
            is_empty = isinstance(event, Element) and not event.value
            if is_there and isinstance(event, Value) and not is_empty:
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
    if layout.document_type != media_types.CDA:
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
