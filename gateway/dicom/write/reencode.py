"""Writes a data set with native pixels again, in either little endian transfer syntax."""

from collections.abc import AsyncIterator

from gateway import limits
from gateway.dicom import syntaxes, vr
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import Layout
from gateway.dicom.parse import traversal
from gateway.dicom.parse.events import Bulk, Element, Event, Sequence
from gateway.dicom.parse.reader import Chunk, Reader, read_exactly
from gateway.dicom.parse.scanner import UNDEFINED
from gateway.dicom.write import encoder

_CHUNK = 256 * limits.KIB
_STREAMED = BulkRules(never=frozenset())


def can_reencode(layout: Layout) -> bool:
    """Return whether `reencode` keeps every value. It needs no codec, and guesses no word order."""
    if syntaxes.lookup(layout.syntax).codec is not syntaxes.Codec.NATIVE:
        return False
    return all(
        pixels.native and not (layout.header.has_big_pixels and pixels.image.bits_allocated > 16)
        for pixels in layout.pixels.values()
    )


async def reencode(data: Reader, layout: Layout, *, implicit: bool) -> AsyncIterator[Chunk]:
    """Yield the data set's bytes, without File Meta."""
    async for events in traversal.events(data, layout, _STREAMED.is_bulk):
        for event in events:
            if not isinstance(event, Bulk):
                yield encode(event, implicit=implicit)
                continue
            pixels = layout.pixels_of(event)
            # The layout knows the word size of pixels better than their VR does.
            value = pixels.native if pixels and pixels.native else event
            padding = encoder.padding(value.vr, value.length)
            if implicit:
                yield encoder.bare_header(value.tag, value.length + len(padding))
            else:
                yield encoder.header(value.tag, value.vr, value.length)
            for start in range(0, value.length, _CHUNK):
                chunk = await read_exactly(
                    data, value.offset + start, min(_CHUNK, value.length - start)
                )
                yield vr.swap(bytes(chunk), value.word) if value.word > 1 else chunk
            yield padding


def encode(event: Event, *, implicit: bool) -> bytes:
    """Do what `encoder.encode` does, in either syntax."""
    if implicit and isinstance(event, Element):
        value = event.value + encoder.padding(event.vr, len(event.value))
        return encoder.bare_header(event.tag, len(value)) + value
    if implicit and isinstance(event, Sequence):
        return encoder.bare_header(event.tag, UNDEFINED)
    return encoder.encode(event)
