"""An instance as a PS3.10 file: as it is stored, or written anew as it is sent."""

from collections.abc import Iterator

from gateway.archive import Instance
from gateway.dicom import encoder, part10, syntaxes, tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.events import Bulk, Encapsulated, EncapsulatedEnd, Event, Fragment
from gateway.dicom.layout import Pixels
from gateway.dicom.reader import Reader, read_up_to
from gateway.dicom.scanner import UNDEFINED
from gateway.payload.body.pieces import Content, Lazy, Piece, Pieces, Span, length_of
from gateway.payload.encode import conversion
from gateway.payload.encode import pixels as px
from gateway.payload.encode.values import pixels_of
from gateway.payload.negotiation.transfer_syntax import Packaging, SyntaxPlan

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Reading a short value along with its header is cheaper than coming back for it.
_STREAMED = BulkRules(16 * 1024, 16 * 1024, never=frozenset())


async def file_of(instance: Instance, plan: SyntaxPlan, *, inert: bool = False) -> Content:
    """Return the plan of an instance's PS3.10 file.

    With `inert`, a preamble that could make the file a program is zeroed (PS3.10 7.5).
    """
    if plan.packaging is not Packaging.ORIGINAL:
        return [Lazy(lambda: _rewritten(instance, plan))]
    layout, source = instance.layout, instance.source
    header, opening, start = layout.header, b"", 0
    if not header.has_preamble:
        opening = part10.opening(await conversion.file_meta(instance, layout.syntax))
        start = header.data_offset
    elif inert and not (await read_up_to(source, 0, 4)).startswith(_TIFF):
        opening, start = part10.PREAMBLE, len(part10.PREAMBLE)
    return [opening, Span(source, start, None if source.size is None else source.size - start)]


async def _rewritten(instance: Instance, plan: SyntaxPlan) -> Pieces:
    yield part10.opening(await conversion.file_meta(instance, plan.syntax))
    async for events in conversion.events(instance, plan, _STREAMED):
        literals: list[bytes] = []
        for event in events:
            if not isinstance(event, (Bulk, Encapsulated, Fragment, EncapsulatedEnd)):
                literals.append(encoder.encode(event))
                continue
            for piece in (b"".join(literals), *await _pieces(instance, plan, event)):
                yield piece
            literals = []
        yield b"".join(literals)


async def _pieces(instance: Instance, plan: SyntaxPlan, event: Event) -> Content:
    """Return the encoded form of an event whose bytes the scanner didn't read."""
    if not (pixels := pixels_of(instance.layout, event)):
        assert isinstance(event, Bulk)
        return list(attribute(instance.data, event))
    syntax = plan.pixel_syntax(instance.layout, pixels)
    if pixels.encapsulated and syntax == instance.layout.syntax:
        return _copied(instance.data, event)
    if isinstance(event, Fragment | EncapsulatedEnd):
        return []
    if syntax != syntaxes.EXPLICIT:
        return encapsulated(await px.encapsulated_value(instance, pixels, syntax))
    if pixels.native:
        return list(attribute(instance.data, pixels.native))
    value = px.native_value(instance, pixels)
    return [encoder.header(event.tag, native_vr(pixels), length_of(value) or 0), *value]


def attribute(data: Reader, value: Bulk) -> Iterator[Piece]:
    yield encoder.header(value.tag, value.vr, value.length)
    yield px.stored_bytes(data, value)
    yield encoder.padding(value.vr, value.length)


def encapsulated(value: Content) -> Content:
    return [encoder.header(tags.PIXEL_DATA, "OB", UNDEFINED), *value, encoder.SEQUENCE_END]


def native_vr(pixels: Pixels) -> str:
    return "OW" if pixels.image.bits_allocated > 8 else "OB"


def _copied(data: Reader, event: Event) -> Content:
    if isinstance(event, Fragment):
        return [
            encoder.bare_header(tags.ITEM, event.length),
            Span(data, event.offset, event.length),
        ]
    opening, closing = encapsulated([])
    return [opening if isinstance(event, Encapsulated) else closing]
