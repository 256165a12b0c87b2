"""One pass over an instance, which yields its `Description`."""

import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from contextlib import suppress

from msgspec.structs import replace
from zlib_ng import zlib_ng

from gateway import limits
from gateway.dicom import patient, syntaxes, tags, values
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.fragments import Extent, FrameFinder
from gateway.dicom.describe.layout import (
    Description,
    Layout,
    Pixels,
    Target,
    available_syntax,
    bulk_line,
)
from gateway.dicom.models.json_items import ItemTranscriber
from gateway.dicom.models.json_model import JsonWriter
from gateway.dicom.parse import filters
from gateway.dicom.parse.events import (
    Bulk,
    Element,
    Encapsulated,
    EncapsulatedEnd,
    Event,
    Fragment,
    Item,
    ItemEnd,
    Sequence,
    SequenceEnd,
)
from gateway.dicom.parse.part10 import Header, read_header
from gateway.dicom.parse.reader import Reader
from gateway.dicom.parse.scanner import Scanner
from gateway.dicom.parse.traversal import next_events
from gateway.dicom.patient import PatientIdentity
from gateway.dicom.pixels.image import Image
from gateway.errors import Damaged

_UIDS = {tags.STUDY: "Study", tags.SERIES: "Series", tags.SOP_INSTANCE: "SOP"}
NOTED = frozenset(
    {
        *_UIDS,
        tags.SOP_CLASS,
        tags.CHARACTER_SET,
        *patient.TAGS,
        tags.SAMPLES,
        tags.PHOTOMETRIC,
        tags.PLANAR,
        tags.FRAMES,
        tags.ROWS,
        tags.COLUMNS,
        tags.BITS_ALLOCATED,
        tags.BITS_STORED,
        tags.PIXEL_REPRESENTATION,
        tags.LOSSY_COMPRESSION,
        tags.DOCUMENT_TYPE,
        tags.DOCUMENT_LENGTH,
    }
)
"""The attributes that a layout is made from."""
_IDENTITY = patient.ID, patient.ISSUER, patient.NAME, patient.BIRTH_DATE
_NESTING = frozenset({Sequence, SequenceEnd, Item})
_FLOAT_BITS = {0x7FE00008: 32, 0x7FE00009: 64}
_MEDIA_TYPE = re.compile(r"[a-z0-9.+-]+/[a-z0-9.+-]+")
_READY_MADE_BYTES = 4 * limits.MIB
_BULK_LINES_BYTES = 4 * limits.MIB
_DEFLATE_BATCH, _DEFLATE_LEVEL = 64 * limits.KIB, 1
_DICOMDIR = "1.2.840.10008.1.3.10"


class Describer:
    """An incremental scan of one instance, which may still be arriving.

    Call `step` until `done` and then `finish` once, or call `run` for both. `layout` is available
    as soon as `has_layout` is true. No pixel data is held.
    """

    def __init__(
        self, file: Reader, header: Header, meta: dict[int, Element], rules: BulkRules
    ) -> None:
        self._data = header.open(file)
        self._header = header
        self._meta = meta
        self._transcriber = ItemTranscriber(rules)
        self._scanner = Scanner(
            header.encoding, rules.is_bulk, header.start, shortcut=self._transcriber
        )
        self._noted: defaultdict[str, dict[int, Element]] = defaultdict(dict)
        self._pixels: dict[str, Pixels] = {}
        self._finders: dict[str, FrameFinder] = {}
        self._fragments = 0
        self._ends: dict[str, int] = {}
        self._bulk = bytearray()
        self._json = JsonWriter(rules)
        self._promised_syntax = available_syntax(self._syntax(None))
        self._amend = add_available_syntax(self._promised_syntax)
        self._text = bytearray()  # the JSON that is not yet compressed into `_metadata`
        self._deflater: zlib_ng._Compress | None = None
        self._metadata = bytearray()

    @classmethod
    async def start(cls, file: Reader, rules: BulkRules) -> "Describer":
        """Read a file's header, and return a describer that is at the start of its data set."""
        header, meta = await read_header(file)
        if values.first(meta.get(tags.META_SOP_CLASS)) == _DICOMDIR:
            raise Damaged("It is a DICOMDIR, which only lists other files.")
        return cls(file, header, meta, rules)

    @property
    def done(self) -> bool:
        return self._scanner.done

    @property
    def identity(self) -> tuple[Target, str]:
        """The instance's UIDs and SOP class as far as they were read, even if it is damaged."""
        with suppress(Damaged):
            return (layout := self.layout()).target, layout.sop_class
        study = values.first(self._noted[""].get(tags.STUDY))
        return Target(study if values.is_uid(study) else ""), ""

    @property
    def has_layout(self) -> bool:
        """Whether `layout` can be asked for: the scan has ended or reached the pixels."""
        return self.done or ("" in self._pixels and self._noted[""].keys() >= _UIDS.keys())

    async def step(self) -> list[Event]:
        """Scan the next block."""
        try:
            events = await next_events(self._scanner, self._data)
        except Damaged:
            # Keep the UIDs before the damage, so that its study can be reported as incomplete.
            self._noted[""] |= {
                e.tag: e for e in self._scanner.events if type(e) is Element and not e.parent
            }
            raise
        self._note(events)
        if events and len(self._metadata) <= _READY_MADE_BYTES:
            self._add_json(self._json.write(self._amend(filters.without_file_meta(events))))
        return events

    async def run(
        self, wanted: Container[int] = (), each: Callable[[list[Event]], object] = len
    ) -> Description:
        """Scan to the end, and return the description.

        `each` is given the events of the `wanted` top-level attributes, a block at a time.
        """
        self._transcriber.excluded, keep = wanted, filters.Select(wanted)
        while not self.done:
            each(keep(await self.step()))
        return self.finish()

    def early_frame(self, parent: str, index: int) -> list[Extent] | None:
        """Return a compressed frame's extents, or None if the scan can't yet be sure of them."""
        several = self._pixels[parent].frames > 1
        return self._finders[parent].early_frame(index) if several else None

    def layout(self) -> Layout:
        """Return the layout, from the attributes that have been scanned so far."""
        pixels = {parent: self._described(parent) for parent in self._pixels}
        noted, header, syntax = self._noted[""], self._header, self._syntax(pixels.get(""))
        target = Target(*(_uid(noted.get(tag), name) for tag, name in _UIDS.items()))
        said_class = values.first(self._meta.get(tags.META_SOP_CLASS))
        sop_class = values.first(noted.get(tags.SOP_CLASS)) or said_class
        said = values.first(self._meta.get(tags.META_SOP_INSTANCE)), said_class, header.declared
        truthful = (
            header.has_preamble
            and said == (target.instance, sop_class, syntax)
            and header.encoding.implicit == (syntax == syntaxes.IMPLICIT)
        )
        charset = noted.get(tags.CHARACTER_SET)
        encoding = replace(
            header.encoding,
            signed=values.integer(noted.get(tags.PIXEL_REPRESENTATION)) == 1,
            charset=charset.value[:256] if charset else b"",
        )
        document_type = values.first(noted.get(tags.DOCUMENT_TYPE)).lower()
        return Layout(
            target=target,
            sop_class=sop_class,
            syntax=syntax,
            header=replace(header, encoding=encoding),
            conformant=truthful and self._scanner.conformant and self._scanner.ordered,
            ordered=self._scanner.ordered,
            pixels=pixels,
            document_type=document_type if _MEDIA_TYPE.fullmatch(document_type) else "",
            document_length=values.integer(noted.get(tags.DOCUMENT_LENGTH)),
            said_lossless=values.first(noted.get(tags.LOSSY_COMPRESSION)) == "00",
            patient=PatientIdentity.from_values(
                *(values.first(noted.get(tag)) for tag in _IDENTITY)
            ),
        )

    def finish(self) -> Description:
        """Return the description. Call this once, when `done` is true."""
        layout = self.layout()
        top = layout.pixels.get("")
        if self._scanner.has_trailer and top and (top.surplus or 0) < 0:
            raise Damaged("Its pixel data has a wrong length, so where it ends is in doubt.")
        # The JSON was written as the bytes came, so later attributes may have made it wrong.
        sound = (
            layout.ordered
            and layout.available_syntax == self._promised_syntax
            and not (self._scanner.guessed_sign and layout.header.encoding.signed)
            and len(self._metadata) <= _READY_MADE_BYTES
        )
        metadata = self._close_json() if sound else b""
        tables = {
            parent: finder.close(layout.pixels[parent].frames, self._ends[parent])
            for parent, finder in self._finders.items()
        }
        self._finders.clear()  # For a large slide, they take as much memory as the tables.
        # In an unordered data set, a later value with the same tag may override a recorded one.
        return Description(layout, tables, bytes(self._bulk) if layout.ordered else b"", metadata)

    def _add_json(self, text: bytes) -> None:
        self._text += text
        if len(self._text) >= _DEFLATE_BATCH:
            self._deflater = self._deflater or zlib_ng.compressobj(_DEFLATE_LEVEL)
            self._metadata += self._deflater.compress(self._text)
            self._text.clear()

    def _close_json(self) -> bytes:
        self._text += self._json.write(self._amend.close()) + self._json.close()
        if not self._deflater:
            return compress_metadata(self._text)
        return bytes(self._metadata + self._deflater.compress(self._text) + self._deflater.flush())

    def _note(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) is Element:
                if event.tag in NOTED:
                    self._noted[event.parent][event.tag] = event
            elif type(event) is ItemEnd:
                if len(self._noted) > 1 and event.inside not in self._pixels:
                    self._noted.pop(event.inside, None)
            elif type(event) not in _NESTING:
                self._note_value(event)

    def _note_value(self, event: Event) -> None:
        if isinstance(event, Fragment):
            self._fragments += 1
            if self._fragments > limits.FRAGMENTS:
                raise Damaged(f"Pixel data is over the limit of {limits.FRAGMENTS} fragments.")
            self._finders[event.parent].add(event)
        elif isinstance(event, EncapsulatedEnd):
            self._ends[event.parent] = event.offset
        elif isinstance(event, Encapsulated):
            self._note_pixels(event)
            codec = syntaxes.lookup(self._header.declared).codec
            self._finders[event.parent] = FrameFinder(codec)
        elif isinstance(event, Bulk):
            if len(self._bulk) < _BULK_LINES_BYTES:
                self._bulk += bulk_line(event)
            if event.tag in tags.PIXELS:
                self._note_pixels(event)

    def _note_pixels(self, value: Bulk | Encapsulated) -> None:
        self._pixels[value.parent] = _pixels(value, self._noted[value.parent])
        if len(self._pixels) > limits.PIXEL_VALUES:
            raise Damaged(f"It is over the limit of {limits.PIXEL_VALUES} images and icons.")

    def _described(self, parent: str) -> Pixels:
        """Return pixels with their attributes, which may follow them in an unordered file."""
        pixels = _pixels(self._pixels[parent].value, self._noted[parent])
        if pixels.native and self._header.has_big_pixels and pixels.image.bits_allocated == 16:
            return replace(pixels, native=replace(pixels.native, word=2))  # even if called OB
        return pixels

    def _syntax(self, pixels: Pixels | None) -> str:
        """Return the transfer syntax that the data set has. File Meta may be absent or wrong.

        Under a compressed syntax, a value without items is native only if it has the image's
        length. Otherwise it is a bit stream that was never encapsulated.
        """
        header = self._header
        native = pixels and pixels.surplus in (0, 1)
        compressed = header.declared and header.encoding.compressed and not native
        return header.declared if compressed else header.native_syntax


def compress_metadata(text: bytes | bytearray) -> bytes:
    """Return ready-made JSON as a `Description` holds it."""
    return zlib_ng.compress(text, _DEFLATE_LEVEL)


def add_available_syntax(syntax: str) -> filters.Amend:
    """Return a filter that sets Available Transfer Syntax UID (0008,3002)."""
    edits = {tags.AVAILABLE_SYNTAX: values.text(tags.AVAILABLE_SYNTAX, syntax)}
    return filters.Amend(edits)


async def describe(file: Reader, rules: BulkRules) -> Description:
    """Scan a whole instance, and return its description."""
    return await (await Describer.start(file, rules)).run()


def _uid(element: Element | None, name: str) -> str:
    uid = values.first(element)
    if not values.is_uid(uid):
        fault = "an invalid" if uid else "no"
        raise Damaged(f"It has {fault} {name} Instance UID, so no URL can name it.")
    return uid


def _pixels(value: Bulk | Encapsulated, noted: dict[int, Element]) -> Pixels:
    def number(tag: int) -> int:
        return values.integer(noted.get(tag))

    # An attribute that is missing takes its one sensible value, if it has one.
    cell = next((size for size in (1, 8, 16, 32) if 0 < number(tags.BITS_STORED) <= size), 0)
    bits = _FLOAT_BITS.get(value.tag) or number(tags.BITS_ALLOCATED) or cell
    photometric = values.first(noted.get(tags.PHOTOMETRIC)).upper()
    samples = number(tags.SAMPLES) or (3 if photometric.startswith(("RGB", "YBR")) else 1)
    image = Image(
        rows=number(tags.ROWS),
        columns=number(tags.COLUMNS),
        samples=samples,
        bits_allocated=bits,
        bits_stored=number(tags.BITS_STORED) or bits,
        signed=number(tags.PIXEL_REPRESENTATION) == 1,
        photometric=photometric or ("MONOCHROME2" if samples == 1 else ""),
        planar=samples > 1 and number(tags.PLANAR) == 1,
        floating=value.tag in _FLOAT_BITS,
    )
    frames = number(tags.FRAMES) or 1
    if isinstance(value, Encapsulated):
        return Pixels(None, value, image, frames)
    full = replace(image, photometric="YBR_FULL")
    if image.photometric == "YBR_FULL_422" and value.length - full.frame_bytes * frames in (0, 1):
        image = full  # A decompressor left YBR_FULL_422 on pixels that are not subsampled.
    return Pixels(value, None, image, frames)
