"""An instance as metadata plus bulk data that stand alone, in a multipart or a ZIP (Sup 211)."""

import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from itertools import count

from msgspec.structs import replace

from gateway.archive import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.charsets import UTF_8
from gateway.dicom.events import Bulk, Element, Encapsulated, Event, Value
from gateway.dicom.json_model import JsonWriter, Refer
from gateway.dicom.layout import Layout, Pixels, available_syntax
from gateway.dicom.xml_model import XmlWriter
from gateway.payload import conversion, files, media, metadata
from gateway.payload import pixels as px
from gateway.payload.answer import Part, Parts
from gateway.payload.conversion import Conversion
from gateway.payload.negotiation import ANY_SYNTAX, Choice
from gateway.payload.pieces import Content, Lazy, Pieces
from gateway.payload.values import as_bulk, pixels_of, plain_bytes
from gateway.payload.zip import Entry

_EXTENSIONS = {
    "image/jpeg": "jpg",
    "image/dicom-rle": "rle",
    "image/jls": "jls",
    "image/jp2": "jp2",
    "image/jpx": "jpx",
    "image/jphc": "jhc",
    "image/jxl": "jxl",
    "application/x-deflate": "deflate",
    "video/mpeg": "mpg",
    "video/mp4": "mp4",
    "video/h265": "mp4",
}
_DOCUMENT_EXTENSIONS = {media.PDF: "pdf", media.CDA: "cda"}


def fit(layout: Layout, choice: Choice, listed: Sequence[Choice] = ()) -> Conversion | None:
    """How to meet a choice of JSON or XML, given the bulk types that are listed beside it."""
    charset = choice.charset if choice.media_type == media.XML else None
    for syntax in _syntaxes(layout, choice.syntax, listed):
        if plan := conversion.convert(layout, syntax, charset):
            return plan
    return None


def _syntaxes(layout: Layout, named: str | None, listed: Sequence[Choice]) -> list[str]:
    """The syntaxes to try, best first. Bulk data is little endian, so all native ones are one."""
    stored = layout.available_syntax
    if named == ANY_SYNTAX:
        return [stored]
    if named:
        return [named] if named == available_syntax(named) else []
    its_type = syntaxes.lookup(stored).media_type or media.OCTETS
    if any(
        c.syntax == ANY_SYNTAX or (c.media_type == its_type and c.syntax in (None, stored))
        for c in listed
    ):
        return [stored if stored != syntaxes.ENCAPSULATED_UNCOMPRESSED else syntaxes.EXPLICIT]
    if not layout.pixels:
        return [syntaxes.EXPLICIT]
    if any(px.stays_by_default(layout, pixels) for pixels in layout.pixels.values()):
        return [*(c.syntax for c in listed if c.syntax), stored]
    defaults = [
        c.syntax or media.DEFAULT_SYNTAX.get(c.media_type, syntaxes.EXPLICIT) for c in listed
    ]
    return [*defaults, syntaxes.EXPLICIT]


class Bundle:
    """The data set is scanned once for its metadata and once for its values, so neither is held."""

    def __init__(
        self, instance: Instance, plan: Conversion, media_type: str, rules: BulkRules
    ) -> None:
        self._instance = instance
        self._plan = plan
        self._xml = media_type == media.XML
        self._rules = rules

    async def parts(self, location: str) -> Parts:
        """The metadata, then a part for each value, tied to it by a UUID."""

        def name(value: Value) -> str:
            return str(uuid.uuid5(uuid.NAMESPACE_URL, location + value.path))

        document = self._document(lambda: lambda value: ("UUID", name(value)))
        label = metadata.xml_type(self._plan.charset) if self._xml else media.JSON
        content: Content = [document] if self._xml else [b"[", document, b"]"]
        yield Part(media.labelled(label, self._plan.syntax), content)
        async for value in self._values():
            syntax, content = await self._whole(value)
            yield Part(
                media.labelled(media.OCTETS, syntax), content, "", f"Content-ID: {name(value)}\r\n"
            )

    async def entries(self, folder: str, stem: str) -> AsyncGenerator[Entry, None]:
        """The metadata, then a file for each value, or a folder of them for compressed frames."""

        def names() -> Callable[[Value], str]:
            numbers = count(1)
            return lambda value: f"{stem}/{next(numbers)}-{value.tag:08X}{self._suffix(value)}"

        def references() -> Refer:
            name = names()
            return lambda value: ("URI", name(value))

        kind = "xml" if self._xml else "json"
        yield Entry(f"{folder}/{stem}.{kind}", [self._document(references)], deflate=True)
        name = names()
        async for value in self._values():
            path = f"{folder}/{name(value)}"
            if not (framed := self._bit_streams(value)):
                text = value.tag not in tags.PIXELS and not path.endswith(".pdf")
                yield Entry(path, (await self._whole(value))[1], deflate=text)
                continue
            pixels, syntax, extension, frames = framed
            for index in range(frames):
                content = await px.compressed_frame(self._instance, pixels, index, syntax)
                yield Entry(f"{path}/{index + 1}.{extension}" if frames > 1 else path, content)

    def _suffix(self, value: Value) -> str:
        if framed := self._bit_streams(value):
            _, _, extension, frames = framed
            return f".{extension}" if frames == 1 else ""
        document_type = (
            self._instance.layout.document_type if value.path == f"{tags.DOCUMENT:08X}" else ""
        )
        return f".{_DOCUMENT_EXTENSIONS.get(document_type, 'raw')}"

    def _bit_streams(self, value: Value) -> tuple[Pixels, str, str, int] | None:
        """For pixels that go as bit streams: their syntax, their extension, and how many."""
        layout = self._instance.layout
        if not (pixels := pixels_of(layout, value)):
            return None
        syntax = self._plan.pixel_syntax(layout, pixels)
        if not (extension := _EXTENSIONS.get(syntaxes.lookup(syntax).media_type or "")):
            return None
        return pixels, syntax, extension, 1 if px.is_video(layout, pixels) else pixels.frames

    async def _whole(self, value: Value) -> tuple[str, Content]:
        """A Value Field and its syntax."""
        instance = self._instance
        if not (pixels := pixels_of(instance.layout, value)):
            return syntaxes.EXPLICIT, [plain_bytes(instance, value)]
        syntax = self._plan.pixel_syntax(instance.layout, pixels)
        if syntax == syntaxes.EXPLICIT:
            return syntax, px.native_value(instance, pixels)
        return syntax, await px.encapsulated_value(instance, pixels, syntax)

    def _document(self, references: Callable[[], Refer]) -> Lazy:
        def pieces() -> Pieces:
            rules, refer, charset = self._rules, references(), self._plan.charset or UTF_8
            xml = XmlWriter(rules, refer, charset, exact=True)
            return metadata.written(xml if self._xml else JsonWriter(rules, refer), self._events())

        return Lazy(pieces)

    async def _events(self) -> AsyncIterator[list[Event]]:
        yield list(await conversion.file_meta(self._instance, self._plan.syntax))
        async for events in conversion.events(self._instance, self._plan, self._rules):
            yield [
                event if isinstance(event, Element) else self._with_its_vr(event)
                for event in events
            ]

    def _with_its_vr(self, event: Event) -> Event:
        """Pixels that are decoded or encoded take the VR of what they become."""
        layout = self._instance.layout
        if not isinstance(event, Bulk | Encapsulated) or not (pixels := pixels_of(layout, event)):
            return event
        if self._plan.pixel_syntax(layout, pixels) != syntaxes.EXPLICIT:
            return replace(event, vr="OB") if isinstance(event, Bulk) else event
        return pixels.native or Bulk(event.parent, event.tag, files.native_vr(pixels), 0, 0, 1)

    async def _values(self) -> AsyncIterator[Value]:
        async for events in self._events():
            for event in events:
                if value := as_bulk(self._rules, event):
                    yield value
