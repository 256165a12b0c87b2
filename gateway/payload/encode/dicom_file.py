"""An instance as a PS3.10 file: as it is stored, or written anew as it is sent."""

from collections.abc import Iterator

from gateway.archive.instance import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import Layout, Pixels
from gateway.dicom.parse import part10
from gateway.dicom.parse.events import Bulk, Encapsulated, EncapsulatedEnd, Event, Fragment
from gateway.dicom.parse.reader import Chunk, Reader, read_up_to
from gateway.dicom.parse.scanner import UNDEFINED
from gateway.dicom.write import encoder
from gateway.io.source import announce
from gateway.payload.body.pieces import Content, Lazy, Piece, Pieces, Span, length_of
from gateway.payload.encode import conversion
from gateway.payload.encode import pixels as px
from gateway.payload.negotiation.transfer_syntax import Packaging, SyntaxPlan

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Reading a short value along with its header is cheaper than coming back for it.
_STREAMED = BulkRules(16 * 1024, 16 * 1024, never=frozenset())


class _InertFile:
    """A PS3.10 file whose preamble reads as zeros, unless it is a TIFF header."""

    def __init__(self, file: Reader) -> None:
        self._file = file

    def expect(self, offset: int, length: int) -> None:
        announce(self._file, offset, length)

    async def read(self, offset: int, length: int) -> Chunk:
        size = len(part10.PREAMBLE)
        if offset >= size:
            return await self._file.read(offset, length)
        # The preamble comes with what follows it, since a bucket charges for each read.
        data = await self._file.read(0, max(offset + length, size))
        if len(data) < size:
            data = await read_up_to(self._file, 0, size)
        if any(data[:size]) and not data.startswith(_TIFF):
            data = part10.PREAMBLE + data[size:]
        return data[offset : offset + length]


def known_size(instance: Instance, plan: SyntaxPlan) -> int | None:
    """Return the size of an instance's PS3.10 file, if it takes no read to know it."""
    is_verbatim = plan.packaging is Packaging.ORIGINAL and instance.layout.header.has_preamble
    return instance.source.size if is_verbatim else None


def needs_codec(layout: Layout, plan: SyntaxPlan) -> bool:
    """Return whether any pixels of an instance's PS3.10 file have to be decoded or encoded."""
    return plan.packaging is not Packaging.ORIGINAL and any(
        plan.pixel_syntax(layout, pixels)
        != (layout.syntax if pixels.encapsulated else syntaxes.EXPLICIT)
        for pixels in layout.pixels.values()
    )


async def file_of(instance: Instance, plan: SyntaxPlan, *, inert: bool = False) -> Content:
    """Return the plan of an instance's PS3.10 file.

    With `inert`, a preamble that could make the file a program is zeroed (PS3.10 7.5).
    """
    if plan.packaging is not Packaging.ORIGINAL:
        return [Lazy(lambda: _rewritten(instance, plan))]
    header, size = instance.layout.header, instance.source.size
    if header.has_preamble:
        return [Span(_InertFile(instance.source) if inert else instance.source, 0, size)]
    opening = part10.opening(await conversion.file_meta(instance, instance.layout.syntax))
    start = header.data_offset
    return [opening, Span(instance.source, start, None if size is None else size - start)]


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
    if not (pixels := instance.layout.pixels_of(event)):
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
