"""What is known of an instance after one scan. After it, any value or frame costs one read."""

from typing import NamedTuple

import msgspec
from zlib_ng import zlib_ng

from gateway.dicom import syntaxes
from gateway.dicom.events import Bulk, Encapsulated
from gateway.dicom.fragments import FrameTable
from gateway.dicom.image import Image
from gateway.dicom.part10 import Header

FORMAT = 4
"""Raise this when an index or cache would hold anything else for the same file. They rebuild."""


class Target(NamedTuple):
    """A study, a series in it, or an instance in that."""

    study: str
    series: str = ""
    instance: str = ""

    def holds(self, other: "Target") -> bool:
        return all(mine in ("", theirs) for mine, theirs in zip(self, other, strict=True))


class Pixels(msgspec.Struct, frozen=True, array_like=True):
    """One value of Pixel Data, Float Pixel Data or Double Float Pixel Data."""

    native: Bulk | None
    encapsulated: Encapsulated | None
    image: Image
    frames: int

    @property
    def value(self) -> Bulk | Encapsulated:
        value = self.native or self.encapsulated
        assert value
        return value

    @property
    def surplus(self) -> int | None:
        """How many more bytes a native value has than its attributes describe."""
        needed = (self.image.frame_bits * self.frames + 7) // 8
        return self.native.length - needed if self.native else None


class Layout(msgspec.Struct, frozen=True, array_like=True):
    """What the data set says up to its top-level pixels: enough to choose how to answer."""

    target: Target
    sop_class: str
    syntax: str
    """The transfer syntax that the bytes really have."""
    header: Header
    conformant: bool
    """Whether the file is what its File Meta says, with nothing that had to be forgiven."""
    ordered: bool
    pixels: dict[str, Pixels]
    """By the path of the data set that holds them: the top level is the empty path."""
    document_type: str
    """The media type of an Encapsulated Document."""
    document_length: int
    said_lossless: bool
    """Whether Lossy Image Compression is 00."""

    @property
    def available_syntax(self) -> str:
        return available_syntax(self.syntax)


def available_syntax(stored: str) -> str:
    """The value of (0008,3002), by which clients choose what to ask for."""
    native = syntaxes.lookup(stored).codec is syntaxes.Codec.NATIVE
    return syntaxes.EXPLICIT if native else stored


class Description(msgspec.Struct, frozen=True, array_like=True):
    """All that one scan yields. Archives keep it, as `to_bytes` gives it."""

    layout: Layout
    frames: dict[str, FrameTable]
    """For each encapsulated entry of `layout.pixels`."""
    bulk: bytes
    """Where skipped values are, as lines that `bulk_line` makes. A scan finds any others."""
    metadata: bytes
    """Ready-made JSON, compressed. Empty where it has to be made for each request."""

    def find(self, path: str) -> Bulk | None:
        start = self.bulk.rfind(f"\n{path} ".encode())
        if start < 0:
            return None
        _, vr, *numbers = self.bulk[start + 1 : self.bulk.index(b";", start)].decode().split()
        return Bulk(path[:-8], int(path[-8:], 16), vr, *map(int, numbers))

    @property
    def weight(self) -> int:
        """Roughly the memory that it takes."""
        tables = sum(len(table.extents) + len(table.bounds) for table in self.frames.values())
        inflating = 1 << 21 if self.layout.header.deflated else 0
        return 2048 + len(self.bulk) + len(self.metadata) + tables + inflating

    def to_bytes(self) -> bytes:
        """With a checksum, since one wrong offset would be a wrong image."""
        packed = msgspec.msgpack.encode(self)
        return zlib_ng.crc32(packed).to_bytes(4, "little") + packed

    @staticmethod
    def from_bytes(data: bytes) -> "Description":
        """Raises `ValueError` for bytes that `to_bytes` didn't make."""
        packed = memoryview(data)[4:]
        if zlib_ng.crc32(packed).to_bytes(4, "little") != data[:4]:
            raise ValueError("wrong checksum")
        return _DECODER.decode(packed)


_DECODER = msgspec.msgpack.Decoder(Description)


def bulk_line(value: Bulk) -> bytes:
    """Text takes less memory than objects, and needs no decoding before it is searched."""
    return f"\n{value.path} {value.vr} {value.offset} {value.length} {value.word};".encode()
