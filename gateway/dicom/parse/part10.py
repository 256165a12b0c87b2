"""The preamble and File Meta, which come before the data set in a file (PS3.10 7.1)."""

from collections.abc import Iterable

import msgspec

from gateway import limits
from gateway.dicom import syntaxes, tags, values, vr
from gateway.dicom.parse.events import Element
from gateway.dicom.parse.inflate import Inflated
from gateway.dicom.parse.reader import Reader, read_up_to
from gateway.dicom.parse.scanner import Encoding, Scanner
from gateway.dicom.write import encoder
from gateway.errors import Damaged

IMPLEMENTATION_UID = "2.25.207380414358127306290935918467152831977"
PREAMBLE = bytes(128)
MAGIC = b"DICM"

_META_BYTES = limits.MIB
_BLOCK = 512


class Header(msgspec.Struct, frozen=True, array_like=True):
    """The position and encoding of the data set in a file."""

    has_preamble: bool
    meta_offset: int
    data_offset: int
    declared: str
    """The transfer syntax that File Meta names, or nothing."""
    deflated: bool
    encoding: Encoding
    """The encoding that the data set's own bytes show, whatever was declared."""

    @property
    def start(self) -> int:
        """The offset of the data set in the reader that `open` returns."""
        return 0 if self.deflated else self.data_offset

    def open(self, file: Reader) -> Reader:
        """Return the reader in which all offsets count: the file, or its inflated data set."""
        return Inflated(file, self.data_offset) if self.deflated else file

    @property
    def native_syntax(self) -> str:
        if self.deflated:
            return syntaxes.DEFLATED
        if self.encoding.big:
            return syntaxes.BIG_ENDIAN
        if not self.encoding.implicit:
            return syntaxes.EXPLICIT
        return self.declared if self.declared == syntaxes.GE_PRIVATE else syntaxes.IMPLICIT

    @property
    def has_big_pixels(self) -> bool:
        return self.encoding.big or self.native_syntax == syntaxes.GE_PRIVATE


async def read_header(file: Reader) -> tuple[Header, dict[int, Element]]:
    """Find the data set in a file, with or without a preamble or File Meta."""
    head = await read_up_to(file, 0, 132)
    has_preamble = head[128:] == MAGIC
    meta_offset = 132 if has_preamble else 4 if head[:4] == MAGIC else 0
    # Every instance has group 0008, so a bare data set starts at or before it.
    if not meta_offset and not (len(head) >= 8 and any(head[:8]) and min(_groups(head)) <= 8):
        raise Damaged("It is not a DICOM file.")
    meta, data_offset = await read_meta(file, meta_offset)
    declared = values.first(meta.get(tags.TRANSFER_SYNTAX))
    if not values.is_uid(declared):
        declared = ""
    syntax = syntaxes.lookup(declared)
    deflated = syntax.deflated and not _starts_plain(await read_up_to(file, data_offset, 6))
    data, start = (Inflated(file, data_offset), 0) if deflated else (file, data_offset)
    compressed = syntax.codec is not syntaxes.Codec.NATIVE
    encoding = await _sniff(data, start, compressed=compressed)
    return Header(has_preamble, meta_offset, data_offset, declared, deflated, encoding), meta


async def read_meta(file: Reader, offset: int) -> tuple[dict[int, Element], int]:
    """Return File Meta and its end, which the tags decide: its group length is often wrong."""
    return await _read_group(file, offset, tags.FILE_META, Encoding())


async def _read_group(
    file: Reader, offset: int, group: range, encoding: Encoding
) -> tuple[dict[int, Element], int]:
    scanner = Scanner(encoding, lambda *_: False, offset, group)
    found: dict[int, Element] = {}
    while not scanner.done:
        if scanner.position + scanner.missing > offset + _META_BYTES:
            raise Damaged(f"File Meta is over the limit of {_META_BYTES} bytes.")
        events = scanner.feed(await file.read(scanner.position, max(_BLOCK, scanner.missing)))
        found |= {e.tag: e for e in events if isinstance(e, Element) and not e.parent}
    return found, scanner.offset


def _groups(head: bytes | bytearray) -> tuple[int, int]:
    return int.from_bytes(head[:2], "little"), int.from_bytes(head[:2], "big")


def _starts_plain(head: bytes | bytearray) -> bool:
    return head[:2] == b"\x08\x00" and head[4:].decode("latin-1") in vr.ALL


async def _sniff(data: Reader, start: int, *, compressed: bool) -> Encoding:
    head = await read_up_to(data, start, 8)
    if head[:2] == b"\0\0":  # Some receivers store the command too, which is always implicit.
        _, start = await _read_group(data, start, tags.COMMAND, Encoding())
        head = await read_up_to(data, start, 8)
    little, big = _groups(head)
    explicit = head[4:6].decode("latin-1") in vr.ALL
    return Encoding(implicit=not explicit, big=big < little, compressed=compressed)


def file_meta(
    sop_class: str, instance: str, syntax: str, stored: Iterable[Element] = ()
) -> list[Element]:
    """Return File Meta for a data set in `syntax`, keeping the other `stored` elements."""
    meta = {tags.IMPLEMENTATION_CLASS: values.text(tags.IMPLEMENTATION_CLASS, IMPLEMENTATION_UID)}
    meta |= {element.tag: element for element in stored if element.value}
    for element in (
        Element("", tags.META_VERSION, "OB", b"\0\1"),
        values.text(tags.META_SOP_CLASS, sop_class),
        values.text(tags.META_SOP_INSTANCE, instance),
        values.text(tags.TRANSFER_SYNTAX, syntax),
    ):
        meta[element.tag] = element
    return [meta[tag] for tag in sorted(meta)]


def opening(meta: Iterable[Element]) -> bytes:
    """Return the preamble, prefix and encoded File Meta of a file."""
    group = b"".join(map(encoder.encode, meta))
    length = Element("", tags.FILE_META.start, "UL", len(group).to_bytes(4, "little"))
    return PREAMBLE + MAGIC + encoder.encode(length) + group
