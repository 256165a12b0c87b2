"""Bulk data and frames as parts (CP-1483)."""

from collections.abc import Sequence
from contextlib import aclosing

from gateway.archive import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.events import Bulk, Element, Encapsulated, Event, Value
from gateway.dicom.layout import Layout, Pixels
from gateway.errors import NotAcceptable, NotFound
from gateway.payload import delivery, media
from gateway.payload import pixels as px
from gateway.payload.answer import Answer, Context, Part, Parts, multipart, single
from gateway.payload.delivery import Delivery, Shape
from gateway.payload.frame_list import FrameList
from gateway.payload.negotiation import Choice, Container
from gateway.payload.pieces import Piece

NATIVE = media.labelled(media.OCTETS, syntaxes.EXPLICIT)


def pixels_of(layout: Layout, value: Event) -> Pixels | None:
    pixels = layout.pixels.get(value.parent)
    return pixels if pixels and pixels.value.tag == value.tag else None


def as_bulk(rules: BulkRules, event: Event) -> Value | None:
    """The event, if metadata refers to its value instead of holding it."""
    if isinstance(event, Element):
        return event if rules.is_bulk(event.tag, event.vr, len(event.value)) else None
    return event if isinstance(event, Bulk | Encapsulated) else None


async def find(instance: Instance, path: str) -> Value:
    """The value that a BulkDataURI names, whatever the thresholds are."""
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


def plain_bytes(instance: Instance, value: Value, length: int | None = None) -> Piece:
    """A value that isn't pixels."""
    if isinstance(value, Element):
        return value.value[:length]
    assert isinstance(value, Bulk)
    return px.stored_bytes(instance.data, value, 0, length)


def document_part(context: Context, instance: Instance, value: Value) -> Part:
    """An Encapsulated Document under its own type, without the byte that pads it."""
    layout = instance.layout
    stored = len(value.value) if isinstance(value, Element) else getattr(value, "length", 0)
    length = stored - 1 if layout.document_length == stored - 1 else stored
    content = [plain_bytes(instance, value, length)]
    return Part(layout.document_type, content, context.bulk_url(instance, value.path))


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


async def _pixel_parts(
    context: Context, instance: Instance, pixels: Pixels, plan: Delivery, frames: FrameList | None
) -> Part | Parts:
    """`frames` is None for the whole value."""
    label, location = plan.content_type, context.bulk_url(instance, pixels.value.path)
    if plan.shape is Shape.VALUE_FIELD:
        return Part(label, await px.encapsulated_value(instance, pixels, plan.syntax), location)
    if plan.shape is Shape.NATIVE and not frames:
        return Part(label, px.native_value(instance, pixels), location)
    if px.is_video(instance.layout, pixels) or (pixels.frames == 1 and not frames):
        return Part(label, await px.compressed_frame(instance, pixels, 0, plan.syntax), location)
    listed = frames or FrameList(range(pixels.frames))
    px.require_stored(pixels, listed)

    async def part(some: FrameList) -> Part:
        if plan.shape is Shape.NATIVE:
            content = px.native_frames(instance, pixels, some)
        else:
            content = await px.compressed_frame(instance, pixels, some.runs[0].start, plan.syntax)
        return Part(label, content, f"{location}/frames/{some}")

    async def each() -> Parts:
        for index in listed:
            yield await part(FrameList(range(index, index + 1)))

    packed = plan.shape is Shape.NATIVE and px.native_image(instance.layout, pixels).frame_bits % 8
    joined = listed.count == 1 or packed or plan.container is Container.SINGLE
    return await part(listed) if joined else each()


def choose(
    context: Context, layout: Layout, pixels: Pixels, choices: Sequence[Choice], frames: int | None
) -> Delivery | None:
    return delivery.choose(
        layout, pixels, choices, frames=frames, wildcard_as_stored=context.wildcard_as_stored
    )


async def parts_of(
    context: Context, instance: Instance, value: Value, choices: Sequence[Choice]
) -> Parts:
    """The parts of one value, or none if it can't be had in any accepted type."""
    made: Part | Parts | None = None
    if not (pixels := pixels_of(instance.layout, value)):
        made = (_plain_part(context, instance, value, choices) or (None, None))[1]
    elif plan := choose(context, instance.layout, pixels, choices, None):
        made = await _pixel_parts(context, instance, pixels, plan, None)
    if isinstance(made, Part):
        yield made
    elif made:
        async with aclosing(made):
            async for part in made:
                yield part


async def value_answer(
    context: Context, instance: Instance, value: Value, choices: Sequence[Choice]
) -> Answer:
    """What a BulkDataURI answers."""
    made: Part | Parts
    if pixels := pixels_of(instance.layout, value):
        if not (plan := choose(context, instance.layout, pixels, choices, None)):
            raise delivery.refusal(instance.layout)
        container, label = plan.container, plan.content_type
        made = await _pixel_parts(context, instance, pixels, plan, None)
    elif plain := _plain_part(context, instance, value, choices):
        container, made = plain
        label = made.content_type
    else:
        raise NotAcceptable(f"This value isn't pixel data. Accept {media.OCTETS}.")
    answer = _contain(context, instance, container, label, made, value.path)
    if container is Container.MULTIPART and isinstance(made, Part):
        answer.only_part = made
    return answer


async def frames_answer(
    context: Context,
    instance: Instance,
    pixels: Pixels | None,
    frames: FrameList,
    choices: Sequence[Choice],
) -> Answer:
    if not pixels:
        raise NotFound("There is no pixel data here, so there are no frames.")
    frames.require_within(pixels.frames)
    if not (plan := choose(context, instance.layout, pixels, choices, frames.count)):
        raise delivery.refusal(instance.layout)
    made = await _pixel_parts(context, instance, pixels, plan, frames)
    what = f"{pixels.value.path} {frames}"
    return _contain(context, instance, plan.container, plan.content_type, made, what)


def _contain(
    context: Context,
    instance: Instance,
    container: Container,
    label: str,
    made: Part | Parts,
    what: str,
) -> Answer:
    etag = context.etag(
        instance.version, instance.layout.target.instance, what, container.value, label
    )
    if container is Container.MULTIPART:
        return multipart(label.partition(";")[0], made, etag)
    assert isinstance(made, Part)
    return single(made, etag)
