"""A ZIP written front to back, within ISO/IEC 21320-1.

Every entry is deflated and followed by its sizes, since Java refuses that of a stored entry.
Pixels pass through in deflate's stored blocks.
"""

import struct
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass

from zlib_ng import zlib_ng

from gateway import limits
from gateway.dicom.reader import Chunk
from gateway.payload.body.compressed_buffer import CompressedBuffer
from gateway.payload.body.pieces import FLUSH, Content, Lazy, Mark, Pieces
from gateway.payload.body.stream import resolve

_STORED = struct.Struct("<?2H")
_LOCAL = struct.Struct("<4s5H3I2H")
_CENTRAL = struct.Struct("<4s6H3I5H2I")
_END = struct.Struct("<4s4H2IH")
_END_64 = struct.Struct("<4sQ2H2I4Q")
_LOCATOR_64 = struct.Struct("<4sIQI")

_MAX_16, _MAX_32 = 0xFFFF, 0xFFFFFFFF
_NEEDS_DEFLATE, _NEEDS_64 = 20, 45
_MADE_ON_UNIX = 3 << 8 | _NEEDS_64
_PLAIN_FILE = 0o100644 << 16
# The flag says that sizes follow the data, and the method is deflate.
# The time is always midnight of 1980-01-01, so that equal answers have equal bytes.
_FLAGS_METHOD_TIME = (0x08, 8, 0, 0x21)
_TEXT_LEVEL = 2
_BLOCK_BYTES = 32 * limits.KIB

_Block = Chunk | memoryview


@dataclass(frozen=True)
class ZipEntry(Mark):
    """One file of a ZIP. Its content is compressed only with `deflate`."""

    name: str
    """Its path in the ZIP, which must be ASCII."""
    content: Content
    deflate: bool = False


class _Blocks:
    """Cuts a stream into blocks of one size, however it was read.

    Deflate's output depends on how its input is cut, and one ETag must name one byte string.
    Less than one block is held between calls.
    """

    def __init__(self) -> None:
        self.rest = bytearray()

    def cut(self, data: Chunk) -> list[_Block]:
        view, missing = memoryview(data), _BLOCK_BYTES - len(self.rest)
        self.rest += view[:missing]
        if len(view) < missing:
            return []
        end = len(view) - (len(view) - missing) % _BLOCK_BYTES
        first, self.rest = self.rest, bytearray(view[end:])
        return [first, *(view[at : at + _BLOCK_BYTES] for at in range(missing, end, _BLOCK_BYTES))]


class _OpenZipEntry:
    """The entry that is being written, with the checksum and sizes of its bytes so far."""

    def __init__(self, entry: ZipEntry, offset: int) -> None:
        self._name = entry.name.encode("ascii")
        self._offset = offset
        self._blocks = _Blocks()
        self._deflater = zlib_ng.compressobj(_TEXT_LEVEL, wbits=-15) if entry.deflate else None
        self._crc = self._size = self._packed = 0

    def header(self) -> bytes:
        fields = _NEEDS_DEFLATE, *_FLAGS_METHOD_TIME, 0, 0, 0, len(self._name), 0
        return _LOCAL.pack(b"PK\3\4", *fields) + self._name

    def add(self, data: Chunk) -> bytes:
        self._crc = zlib_ng.crc32(data, self._crc)
        self._size += len(data)
        return self._deflate(self._blocks.cut(data), final=False)

    def trailer(self) -> bytes:
        rest = self._deflate([self._blocks.rest], final=True)
        # Java takes 64-bit sizes only from an entry that needs them.
        layout = "<4sIQQ" if max(self._size, self._packed) > _MAX_32 else "<4s3I"
        return rest + struct.pack(layout, b"PK\7\x08", self._crc, self._packed, self._size)

    def _deflate(self, blocks: list[_Block], *, final: bool) -> bytes:
        pieces: list[_Block] = []
        for block in blocks:
            if self._deflater:
                pieces.append(self._deflater.compress(block))
            else:
                # A stored block (RFC 1951 3.2.4). zlib's level 0 holds 300 KiB for each stream.
                pieces += _STORED.pack(final, len(block), len(block) ^ _MAX_16), block
        if final and self._deflater:
            pieces.append(self._deflater.flush())
        packed = b"".join(pieces)
        self._packed += len(packed)
        return packed

    def directory_record(self) -> bytes:
        numbers = self._size, self._packed, self._offset
        large = max(numbers) >= _MAX_32
        extra = struct.pack("<2H3Q", 1, 24, *numbers) if large else b""
        size, packed, offset = (_MAX_32,) * 3 if large else numbers
        versions = _MADE_ON_UNIX, _NEEDS_64 if large else _NEEDS_DEFLATE
        lengths = self._crc, packed, size, len(self._name), len(extra), 0
        fields = *versions, *_FLAGS_METHOD_TIME, *lengths, 0, 0, _PLAIN_FILE, offset
        return _CENTRAL.pack(b"PK\1\2", *fields) + self._name + extra


def _closing(directory: CompressedBuffer, offset: int) -> Iterator[bytes]:
    """Yield the central directory, which starts at `offset`, and the records that locate it."""
    yield from directory
    count, size = directory.count, directory.size
    if count >= _MAX_16 or max(size, offset) >= _MAX_32:
        fields = _END_64.size - 12, _MADE_ON_UNIX, _NEEDS_64, 0, 0, count, count, size, offset
        yield _END_64.pack(b"PK\6\6", *fields)
        yield _LOCATOR_64.pack(b"PK\6\7", 0, offset + size, 1)
    count = min(count, _MAX_16)
    yield _END.pack(b"PK\5\6", 0, 0, count, count, min(size, _MAX_32), min(offset, _MAX_32), 0)


async def zipped(entries: AsyncGenerator[ZipEntry, None]) -> Pieces:
    """Yield a ZIP of the entries. They are resolved as one plan, so that codecs work ahead."""

    async def marked() -> Pieces:
        async with aclosing(entries):
            async for entry in entries:
                for piece in (entry, *entry.content, _ENTRY_END):
                    yield piece

    directory, offset = CompressedBuffer(), 0
    async with aclosing(resolve([Lazy(marked)])) as items:
        async for item in items:
            if isinstance(item, ZipEntry):
                current = _OpenZipEntry(item, offset)
                data = current.header()
            elif item is _ENTRY_END:
                data = current.trailer()
                directory.add(current.directory_record())
            elif isinstance(item, Mark):
                yield FLUSH
                continue
            else:
                data = current.add(item)
            offset += len(data)
            yield data
    for data in _closing(directory, offset):
        yield data


_ENTRY_END = Mark()
