"""An instance as metadata plus bulk data that stand alone, in a multipart or a ZIP (Sup 211)."""

import uuid
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from itertools import count

from msgspec.structs import replace

from gateway.archive.instance import Instance
from gateway.dicom import syntaxes, tags
from gateway.dicom.charsets import UTF_8
from gateway.dicom.models.json_model import JsonWriter, Refer
from gateway.dicom.models.xml_model import XmlWriter
from gateway.dicom.parse.events import Bulk, Element, Encapsulated, Event, Value
from gateway.dicom.pixels.pixel_facts import is_video
from gateway.payload.body.pieces import Content, Lazy, Pieces
from gateway.payload.body.response import Part, Parts, ServiceContext
from gateway.payload.body.zip.streamed import ZipEntry
from gateway.payload.encode import conversion, dicom_file
from gateway.payload.encode import pixels as px
from gateway.payload.encode.text import written, xml_type
from gateway.payload.encode.values import as_bulk, document_bytes, plain_bytes
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.transfer_syntax import Packaging, SyntaxPlan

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
_DOCUMENT_EXTENSIONS = {media_types.PDF: "pdf", media_types.CDA: "cda"}


class Bundle:
    """One instance as a metadata document and the values that it refers to.

    The data set is scanned once for its metadata and once for its values, so neither is held.
    Both scans meet the values in the same order, and so give them the same names.
    """

    def __init__(
        self, context: ServiceContext, instance: Instance, plan: SyntaxPlan, media_type: str
    ) -> None:
        self._context = context
        self._instance = instance
        self._plan = plan
        self._xml = media_type == media_types.XML

    async def parts(self) -> Parts:
        """Yield the metadata, and then the parts of each value.

        Bit streams are tied to the metadata by their URI, and every other value by a UUID.
        """
        instance, plan = self._instance, self._plan
        await instance.described()  # The parts are named for its version.

        def refer(value: Value) -> tuple[str, str]:
            uri = self._context.bulk_url(instance, value.path)
            if self._stream_count(value):
                return "URI", uri
            return "UUID", str(uuid.uuid5(uuid.NAMESPACE_URL, uri))

        document = self._document(lambda: refer)
        label = xml_type(plan.charset) if self._xml else media_types.JSON
        content: Content = [document] if self._xml else [b"[", document, b"]"]
        yield Part(media_types.labelled(label, plan.syntax), content)
        async for value in self._values():
            _, name = refer(value)
            if not (total := self._stream_count(value)):
                syntax, content = await self._whole(value)
                label = media_types.labelled(media_types.OCTETS, syntax)
                yield Part(label, content, headers=f"Content-ID: {name}\r\n")
                continue
            label = media_types.labelled(plan.pixel_media_type, plan.syntax)
            pixels = instance.layout.pixels[value.parent]
            for index in range(total):
                content = await px.compressed_frame(instance, pixels, index, plan.syntax)
                yield Part(label, content, f"{name}/frames/{index + 1}" if total > 1 else name)

    async def entries(self, folder: str, stem: str) -> AsyncGenerator[ZipEntry, None]:
        """Yield the metadata, and then a file for each value, or a folder for compressed frames."""
        instance, plan = self._instance, self._plan

        def names() -> Callable[[Value], str]:
            numbers = count(1)
            return lambda value: f"{stem}/{next(numbers)}-{value.tag:08X}{self._suffix(value)}"

        def references() -> Refer:
            name = names()
            return lambda value: ("URI", name(value))

        kind = "xml" if self._xml else "json"
        yield ZipEntry(f"{folder}/{stem}.{kind}", [self._document(references)], deflate=True)
        name = names()
        async for value in self._values():
            path = f"{folder}/{name(value)}"
            if total := self._stream_count(value):
                pixels = instance.layout.pixels[value.parent]
                extension = _EXTENSIONS[plan.pixel_media_type]
                for index in range(total):
                    content = await px.compressed_frame(instance, pixels, index, plan.syntax)
                    file = f"{path}/{index + 1}.{extension}" if total > 1 else path
                    yield ZipEntry(file, content)
            elif document_type := self._document_type(value):
                is_text = document_type == media_types.CDA
                yield ZipEntry(path, [document_bytes(instance, value)], deflate=is_text)
            else:
                _, content = await self._whole(value)
                yield ZipEntry(path, content, deflate=value.tag not in tags.PIXELS)

    def _suffix(self, value: Value) -> str:
        if total := self._stream_count(value):
            return f".{_EXTENSIONS[self._plan.pixel_media_type]}" if total == 1 else ""
        return f".{_DOCUMENT_EXTENSIONS.get(self._document_type(value), 'raw')}"

    def _document_type(self, value: Value) -> str:
        """Return the media type of a value that becomes a PDF or CDA file, or else nothing."""
        media_type = self._instance.layout.document_type
        is_document = value.tag == tags.DOCUMENT and not value.parent
        return media_type if is_document and media_type in _DOCUMENT_EXTENSIONS else ""

    def _stream_count(self, value: Value) -> int:
        """Return how many bit streams a value goes as: one for each frame or a video, or none."""
        layout, plan = self._instance.layout, self._plan
        pixels = layout.pixels_of(value)
        if not pixels or plan.packaging is not Packaging.BIT_STREAMS:
            return 0
        if plan.pixel_syntax(layout, pixels) == syntaxes.EXPLICIT:
            return 0
        return 1 if is_video(layout, pixels) else pixels.frames

    async def _whole(self, value: Value) -> tuple[str, Content]:
        """Return the syntax of a Value Field, and its bytes."""
        instance = self._instance
        if not (pixels := instance.layout.pixels_of(value)):
            return syntaxes.EXPLICIT, [plain_bytes(instance, value)]
        syntax = self._plan.pixel_syntax(instance.layout, pixels)
        if syntax == syntaxes.EXPLICIT:
            return syntax, px.native_value(instance, pixels)
        return syntax, await px.encapsulated_value(instance, pixels, syntax)

    def _document(self, references: Callable[[], Refer]) -> Lazy:
        def pieces() -> Pieces:
            rules, refer, charset = self._context.rules, references(), self._plan.charset or UTF_8
            xml = XmlWriter(rules, refer, charset, exact=True)
            return written(xml if self._xml else JsonWriter(rules, refer), self._events())

        return Lazy(pieces)

    async def _events(self) -> AsyncIterator[list[Event]]:
        yield list(await conversion.file_meta(self._instance, self._plan.syntax))
        async for events in conversion.events(self._instance, self._plan, self._context.rules):
            yield [
                event if isinstance(event, Element) else self._with_its_vr(event)
                for event in events
            ]

    def _with_its_vr(self, event: Event) -> Event:
        """Pixels that are decoded or encoded take the VR of what they become."""
        layout = self._instance.layout
        if not isinstance(event, Bulk | Encapsulated) or not (pixels := layout.pixels_of(event)):
            return event
        if self._plan.pixel_syntax(layout, pixels) != syntaxes.EXPLICIT:
            return replace(event, vr="OB") if isinstance(event, Bulk) else event
        return pixels.native or Bulk(event.parent, event.tag, dicom_file.native_vr(pixels), 0, 0, 1)

    async def _values(self) -> AsyncIterator[Value]:
        async for events in self._events():
            for event in events:
                if value := as_bulk(self._context.rules, event):
                    yield value
