"""Makes a PS3.10 file of uploaded metadata and the bulk parts that it cites."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import islice

from msgspec.structs import replace

from gateway.dicom import charsets, encoder, filters, part10, record, syntaxes, tags, values, vr
from gateway.dicom.events import Bulk, Element, Event, Item, ItemEnd, Sequence, SequenceEnd
from gateway.dicom.layout import Layout, available_syntax
from gateway.dicom.reader import Reader, read_up_to
from gateway.dicom.record import Attribute, Record
from gateway.errors import Damaged
from gateway.payload import files, media
from gateway.payload.pieces import Content, Lazy, Pieces, Span
from gateway.payload.upload.body import Section

_ITEM_TAG = encoder.bare_header(tags.ITEM, 0)[:4]
_BATCH = 256


def _bare_id(text: str) -> str:
    return text.strip("<>").lower().removeprefix("urn:uuid:").removeprefix("cid:")


class BulkParts:
    """A reference only ever names a part of the same request. Nothing is fetched."""

    def __init__(self, sections: Iterable[Section]) -> None:
        self.cited: set[Section] = set()
        self._named: dict[tuple[str, str], Section | None] = {}
        for section in sections:
            names = (
                ("BulkDataURI", section.location),
                ("BulkDataUUID", _bare_id(section.content_id)),
            )
            for name in names:
                if name[1]:
                    self._named[name] = None if name in self._named else section

    def find(self, tag: int, attribute: Attribute) -> Section:
        uri, uuid = (str(attribute.get(kind, "")) for kind in ("BulkDataURI", "BulkDataUUID"))
        section = self._named.get(("BulkDataURI", uri) if uri else ("BulkDataUUID", _bare_id(uuid)))
        if not section:
            raise Damaged(f"Exactly one part must hold the bulk data of {record.key(tag)}.")
        if section.media.name not in (media.OCTETS, "", media.PDF):
            raise Damaged(f"The bulk data of {record.key(tag)} must be sent as {media.OCTETS}.")
        self.cited.add(section)
        return section


class Assembly:
    def __init__(self, data_set: Record, parts: BulkParts) -> None:
        self._data_set = data_set
        self._parts = parts
        self._sections: dict[str, Section] = {}

    async def content(self) -> Content:
        """Text keeps the declared character set where that can hold it, else all is UTF-8."""
        meta: dict[int, Element] = {}
        async for event in _off_the_loop(self._events()):
            if isinstance(event, Element) and not event.parent and event.tag <= tags.SOP_INSTANCE:
                meta[event.tag] = event
            elif isinstance(event, Element) and event.tag in tags.PIXELS and not event.value:
                raise Damaged("The pixel data is empty. Send it as bulk data or InlineBinary.")
        fits = await self._fits()
        sop_class, instance = (
            values.first(meta.get(t)) for t in (tags.SOP_CLASS, tags.SOP_INSTANCE)
        )
        kept = [element for tag, element in meta.items() if tag in tags.FILE_META]
        opening = part10.opening(part10.file_meta(sop_class, instance, self._syntax(), kept))
        return [opening, Lazy(lambda: self._pieces(fits))]

    async def _fits(self) -> bool:
        try:
            async for _ in _off_the_loop(_as_declared(self._events())):
                pass
        except UnicodeError:
            return False
        return True

    def _events(self) -> Iterator[Event]:
        def resolve(parent: str, tag: int, attribute: Attribute) -> Event:
            section = self._parts.find(tag, attribute)
            if section.size >= 0xFFFFFFFF and _syntax_of(section) == syntaxes.EXPLICIT:
                raise Damaged(f"The bulk data of {record.key(tag)} is too long for one value.")
            value = Bulk(parent, tag, attribute["vr"], 0, section.size, 1)
            self._sections[value.path] = section
            return value

        return record.to_events(self._data_set, resolve)

    def _syntax(self) -> str:
        used = {
            _syntax_of(s) for p, s in self._sections.items() if p.endswith(f"{tags.PIXEL_DATA:08X}")
        }
        if len(compressed := used - {syntaxes.EXPLICIT}) > 1:
            raise Damaged("The pixel data of one instance is in more than one transfer syntax.")
        return next(iter(compressed), syntaxes.EXPLICIT)

    async def _pieces(self, fits: bool) -> Pieces:
        recoded = _as_declared if fits else _as_utf_8
        async for event in _off_the_loop(recoded(self._events())):
            if isinstance(event, Bulk):
                section = self._sections[event.path]
                compressed = (
                    event.tag == tags.PIXEL_DATA and _syntax_of(section) != syntaxes.EXPLICIT
                )
                for piece in (
                    await _encapsulated(section) if compressed else files.attribute(section, event)
                ):
                    yield piece
            elif event.tag not in tags.FILE_META:
                assert isinstance(event, Element | Sequence | SequenceEnd | Item)
                yield encoder.encode(event)


async def check_pixels(file: Reader, layout: Layout) -> None:
    """Pixels that name no syntax were taken for native ones. A wrong length shows they aren't."""
    pixels = layout.pixels.get("")
    if not pixels or not pixels.native or (surplus := pixels.surplus or 0) in (0, 1):
        return
    if surplus < 0 or await read_up_to(file, pixels.native.offset, 4) == _ITEM_TAG:
        raise Damaged(
            "The pixel data isn't the uncompressed image that its attributes describe. "
            "Send compressed pixels as a bulk part whose Content-Type names their transfer-syntax."
        )


async def _off_the_loop(events: Iterator[Event]) -> AsyncIterator[Event]:
    """One event can take seconds to make: a contour may have a million numbers to spell."""
    while batch := await asyncio.to_thread(lambda: list(islice(events, _BATCH))):
        for event in batch:
            yield event


async def _encapsulated(section: Section) -> Content:
    """Some clients send the closing delimiter too, and DCMTK can't read a file with two."""
    size = len(encoder.SEQUENCE_END)
    closed = await read_up_to(section, max(section.size - size, 0), size) == encoder.SEQUENCE_END
    return files.encapsulated([Span(section, 0, section.size - size if closed else section.size)])


def _syntax_of(section: Section) -> str:
    named = section.media.parameters.get("transfer-syntax", syntaxes.EXPLICIT)
    if named == syntaxes.BIG_ENDIAN or not values.is_uid(named):
        raise Damaged("Bulk data must be little endian, or name a compressed transfer syntax.")
    return available_syntax(named)


def _as_declared(events: Iterable[Event]) -> Iterator[Event]:
    declared = [b""]
    for event in events:
        if isinstance(event, ItemEnd):
            declared.pop()
        elif isinstance(event, Item):
            declared.append(declared[-1])
        elif isinstance(event, Element) and event.tag == tags.CHARACTER_SET:
            declared[-1] = event.value
        elif isinstance(event, Element) and event.vr in vr.TEXT:
            value = charsets.encode(event.value.decode(), declared[-1], event.vr)
            event = replace(event, value=value)
        yield event


def _as_utf_8(events: Iterable[Event]) -> Iterator[Event]:
    declaration = {tags.CHARACTER_SET: values.text(tags.CHARACTER_SET, charsets.UTF_8.term)}
    amend = filters.Amend(declaration)
    for event in (amended for one in events for amended in amend([one])):
        if isinstance(event, Bulk) and event.vr in vr.TEXT:
            raise Damaged("Some text doesn't fit Specific Character Set. Declare ISO_IR 192.")
        yield filters.recode(event, charsets.UTF_8)
