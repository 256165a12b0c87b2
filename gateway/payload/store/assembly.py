"""Makes a PS3.10 file of uploaded metadata and the bulk parts that it cites."""

import asyncio
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator
from functools import partial
from itertools import islice
from operator import itemgetter

from msgspec.structs import replace

from gateway.dicom import charsets, syntaxes, tags, values, vr
from gateway.dicom.describe.layout import Layout, available_syntax
from gateway.dicom.models import record
from gateway.dicom.models.record import Attribute, Record
from gateway.dicom.parse import filters, part10
from gateway.dicom.parse.events import Bulk, Element, Event, Item, ItemEnd
from gateway.dicom.parse.reader import Reader, read_up_to
from gateway.dicom.write import encoder
from gateway.errors import Damaged
from gateway.payload.body.pieces import Content, Lazy, Pieces, Span
from gateway.payload.encode import dicom_file
from gateway.payload.negotiation import media_types
from gateway.payload.store.bit_streams import BitStreams
from gateway.payload.store.body import UploadPart

_ITEM_TAG = encoder.bare_header(tags.ITEM, 0)[:4]
_BATCH = 256
_VALUE_TYPES = (media_types.OCTETS, "", media_types.PDF, media_types.CDA)
_FRAME_LOCATION = re.compile(r"(.+)/frames/([0-9]{1,9})")
_IMAGE_SIZE = (tags.ROWS, tags.COLUMNS, tags.BITS_ALLOCATED)
_EXTENDED_TABLE = (tags.EXTENDED_OFFSETS, tags.EXTENDED_LENGTHS)


def _bare_id(text: str) -> str:
    return text.strip("<>").lower().removeprefix("urn:uuid:").removeprefix("cid:")


class BulkParts:
    """The parts of one upload, by the references that can cite them.

    A reference only ever names parts of the same request, and nothing is fetched. `cited` holds
    each part that `find` has returned.
    """

    def __init__(self, upload_parts: Iterable[UploadPart]) -> None:
        self.cited: set[UploadPart] = set()
        self._named = defaultdict[tuple[str, str], list[UploadPart]](list)
        self._frames = defaultdict[str, list[tuple[int, UploadPart]]](list)
        for part in upload_parts:
            if part.location:
                self._named["BulkDataURI", part.location].append(part)
            if uuid := _bare_id(part.content_id):
                self._named["BulkDataUUID", uuid].append(part)
            if frame := _FRAME_LOCATION.fullmatch(part.location):
                self._frames[frame[1]].append((int(frame[2]), part))

    def find(self, tag: int, attribute: Attribute) -> list[UploadPart]:
        """Return the one part that holds a value, or the parts of its bit streams in order."""
        uri, uuid = (str(attribute.get(kind, "")) for kind in ("BulkDataURI", "BulkDataUUID"))
        name = ("BulkDataURI", uri) if uri else ("BulkDataUUID", _bare_id(uuid))
        upload_parts = self._named.get(name) or self._numbered(uri)
        if not (upload_parts and tag == tags.PIXEL_DATA and all(map(_is_bit_stream, upload_parts))):
            if len(upload_parts) != 1:
                raise Damaged(f"Exactly one part must hold the bulk data of {record.key(tag)}.")
            if upload_parts[0].media.name not in _VALUE_TYPES:
                raise Damaged(
                    f"The bulk data of {record.key(tag)} must be sent as {media_types.OCTETS}. "
                    "Only Pixel Data may also have the media type of a transfer syntax."
                )
        self.cited.update(upload_parts)
        return upload_parts

    def _numbered(self, uri: str) -> list[UploadPart]:
        """Return the parts at `{uri}/frames/{n}`."""
        frames = sorted(self._frames.get(uri, ()), key=itemgetter(0))
        if [number for number, _ in frames] != list(range(1, len(frames) + 1)):
            raise Damaged("A frame is missing or repeated. Send each once, counting from 1.")
        return [part for _, part in frames]


def _is_bit_stream(part: UploadPart) -> bool:
    return part.media.name in media_types.COMPRESSED


class Assembly:
    """The plan of the PS3.10 file for one uploaded data set. Call `content` once.

    Its bulk values stay in the upload's file until the plan is read.
    """

    def __init__(self, data_set: Record, parts: BulkParts) -> None:
        self._data_set = data_set
        self._parts = parts
        self._value_parts: dict[str, list[UploadPart]] = {}
        """The parts of each bulk value, by its path."""
        self._bit_streams: dict[str, BitStreams] = {}
        """Pixel Data that came as bit streams, by the path of the data set that holds it."""
        self._pixel_syntaxes: dict[str, str] = {}
        """The syntax of each Pixel Data, by the path of the data set that holds it."""

    async def content(self) -> Content:
        """Return the file. Text keeps the declared character set if it fits, else all is UTF-8."""
        meta: dict[int, Element] = {}
        images = defaultdict[str, dict[int, int]](dict)
        async for event in _off_the_loop(self._events()):
            if isinstance(event, Bulk) and event.tag == tags.PIXEL_DATA:
                declared = values.first(meta.get(tags.TRANSFER_SYNTAX))
                await self._note_pixels(event, images[event.parent], declared)
            elif not isinstance(event, Element):
                continue
            elif not event.parent and event.tag <= tags.SOP_INSTANCE:
                meta[event.tag] = event
            elif event.tag in (*_IMAGE_SIZE, tags.FRAMES):
                images[event.parent][event.tag] = values.integer(event)
            elif event.tag in tags.PIXELS and not event.value:
                raise Damaged("The pixel data is empty. Send it as bulk data or InlineBinary.")
            elif event.tag == tags.PIXEL_DATA:
                self._pixel_syntaxes[event.parent] = syntaxes.EXPLICIT
        fits = await self._fits()
        sop_class, instance = (
            values.first(meta.get(t)) for t in (tags.SOP_CLASS, tags.SOP_INSTANCE)
        )
        kept = [element for tag, element in meta.items() if tag in tags.FILE_META]
        opening = part10.opening(part10.file_meta(sop_class, instance, self._syntax(), kept))
        return [opening, Lazy(lambda: self._pieces(fits))]

    async def _note_pixels(self, value: Bulk, image: dict[int, int], declared: str) -> None:
        upload_parts = self._value_parts[value.path]
        if not _is_bit_stream(upload_parts[0]):
            self._pixel_syntaxes[value.parent] = await _syntax_of_value(upload_parts[0])
            return
        if not all(map(image.get, _IMAGE_SIZE)):
            raise Damaged(
                "The metadata lacks Rows, Columns or Bits Allocated. "
                "Describe the pixels there, since that isn't taken from their bit stream."
            )
        streams = await BitStreams.checked(upload_parts, image.get(tags.FRAMES) or 1, declared)
        self._bit_streams[value.parent] = streams
        self._pixel_syntaxes[value.parent] = streams.syntax.uid

    async def _fits(self) -> bool:
        """Return whether all text can be encoded in the declared character set."""
        try:
            async for _ in _off_the_loop(_as_declared(self._events())):
                pass
        except UnicodeError:
            return False
        return True

    def _events(self) -> Iterator[Event]:
        def resolve(parent: str, tag: int, attribute: Attribute) -> Event:
            upload_parts = self._parts.find(tag, attribute)
            value = Bulk(parent, tag, attribute["vr"], 0, upload_parts[0].size, 1)
            self._value_parts[value.path] = upload_parts
            return value

        return record.to_events(self._data_set, resolve)

    def _syntax(self) -> str:
        if len(compressed := {*self._pixel_syntaxes.values()} - {syntaxes.EXPLICIT}) > 1:
            raise Damaged("The pixel data of one instance is in more than one transfer syntax.")
        if compressed and self._pixel_syntaxes.get("") == syntaxes.EXPLICIT:
            # The file would name a compressed syntax for an image that isn't in it.
            raise Damaged("An icon is compressed, but its image isn't. Send the icon uncompressed.")
        return next(iter(compressed), syntaxes.EXPLICIT)

    async def _pieces(self, fits: bool) -> Pieces:
        recoded = _as_declared if fits else _as_utf_8
        extended_tables: set[str] = set()
        async for event in _off_the_loop(recoded(self._events())):
            streams = self._bit_streams.get(event.parent)
            if streams and event.tag in _EXTENDED_TABLE and isinstance(event, Element | Bulk):
                # The uploaded table describes the sender's fragments, and not ours.
                extended_tables.add(event.parent)
                table = streams.extended_table(event.tag)
                yield encoder.encode(Element(event.parent, event.tag, "OV", table))
            elif isinstance(event, Bulk):
                for piece in await self._attribute(event, event.parent in extended_tables):
                    yield piece
            elif event.tag not in tags.FILE_META:
                yield encoder.encode(event)

    async def _attribute(self, value: Bulk, has_extended_table: bool) -> Content:
        part = self._value_parts[value.path][0]
        if value.tag == tags.PIXEL_DATA:
            if streams := self._bit_streams.get(value.parent):
                field = partial(streams.value_field, has_extended_table=has_extended_table)
                return dicom_file.encapsulated([Lazy(field)])
            if self._pixel_syntaxes[value.parent] != syntaxes.EXPLICIT:
                return await _encapsulated(part)
        if part.size >= 0xFFFFFFFF:
            raise Damaged(f"The bulk data of {record.key(value.tag)} is too long for one value.")
        return list(dicom_file.attribute(part, value))


async def check_pixels(file: Reader, layout: Layout) -> None:
    """Raise if pixels that were taken for uncompressed are too short, or start with an item."""
    pixels = layout.pixels.get("")
    if not pixels or not pixels.native or (surplus := pixels.surplus or 0) in (0, 1):
        return
    if surplus < 0 or await read_up_to(file, pixels.native.offset, 4) == _ITEM_TAG:
        raise Damaged(
            "The pixel data isn't the uncompressed image that its attributes describe. "
            "Send compressed pixels under their own media type, or name their transfer-syntax."
        )


async def _off_the_loop(events: Iterator[Event]) -> AsyncIterator[Event]:
    """Yield events that are made in a thread, since encoding a long contour can take seconds."""
    while batch := await asyncio.to_thread(lambda: list(islice(events, _BATCH))):
        for event in batch:
            yield event


async def _encapsulated(part: UploadPart) -> Content:
    """Return a part as encapsulated Pixel Data with exactly one closing delimiter.

    Some clients send the delimiter too, and DCMTK can't read a file with two.
    """
    size = len(encoder.SEQUENCE_END)
    closed = await read_up_to(part, max(part.size - size, 0), size) == encoder.SEQUENCE_END
    return dicom_file.encapsulated([Span(part, 0, part.size - size if closed else part.size)])


def _named_syntax(part: UploadPart) -> str:
    named = part.media.parameters.get("transfer-syntax", syntaxes.EXPLICIT)
    if named == syntaxes.BIG_ENDIAN or not values.is_uid(named):
        raise Damaged("Bulk data must be little endian, or name a compressed transfer syntax.")
    return available_syntax(named)


async def _syntax_of_value(part: UploadPart) -> str:
    """Return the syntax of a Value Field of pixels. Encapsulated Uncompressed may be unwrapped."""
    named = _named_syntax(part)
    if named == syntaxes.EXPLICIT or await read_up_to(part, 0, 4) == _ITEM_TAG:
        return named
    if named == syntaxes.ENCAPSULATED_UNCOMPRESSED:
        return syntaxes.EXPLICIT
    raise Damaged(
        f"Compressed pixels that are sent as {media_types.OCTETS} must be the Value Field, with "
        "its item tags. Send bare frames under their own media type."
    )


def _as_declared(events: Iterable[Event]) -> Iterator[Event]:
    """Yield the events with their text in the declared character set, or raise `UnicodeError`."""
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
    """Yield the events with their text in UTF-8, and with that character set declared."""
    declaration = {tags.CHARACTER_SET: values.text(tags.CHARACTER_SET, charsets.UTF_8.term)}
    amend = filters.Amend(declaration)
    for event in (amended for one in events for amended in amend([one])):
        if isinstance(event, Bulk) and event.vr in vr.TEXT:
            raise Damaged("Some text doesn't fit Specific Character Set. Declare ISO_IR 192.")
        yield filters.recode(event, charsets.UTF_8)
