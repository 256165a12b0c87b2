"""A ZIP written front to back, of entries whose sizes are known only once they are sent."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from zlib_ng import zlib_ng

from gateway.dicom.parse.reader import Chunk
from gateway.payload.body.compressed_buffer import CompressedBuffer
from gateway.payload.body.pieces import FLUSH, Content, Lazy, Mark, Pieces
from gateway.payload.body.stream import resolve
from gateway.payload.body.zip import records as records
from gateway.payload.body.zip.records import BLOCK

_TEXT_LEVEL = 2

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
        view, missing = memoryview(data), BLOCK - len(self.rest)
        self.rest += view[:missing]
        if len(view) < missing:
            return []
        end = len(view) - (len(view) - missing) % BLOCK
        first, self.rest = self.rest, bytearray(view[end:])
        return [first, *(view[at : at + BLOCK] for at in range(missing, end, BLOCK))]


class _OpenZipEntry:
    """The entry that is being written, with the checksum and sizes of its bytes so far."""

    def __init__(self, entry: ZipEntry, offset: int) -> None:
        self._name = entry.name.encode("ascii")
        self._offset = offset
        self._blocks = _Blocks()
        self._deflater = zlib_ng.compressobj(_TEXT_LEVEL, wbits=-15) if entry.deflate else None
        self._crc = self._size = self._packed = 0

    def header(self) -> bytes:
        return records.local_header(self._name)

    def add(self, data: Chunk) -> bytes:
        self._crc = zlib_ng.crc32(data, self._crc)
        self._size += len(data)
        return self._deflate(self._blocks.cut(data), final=False)

    def trailer(self) -> bytes:
        rest = self._deflate([self._blocks.rest], final=True)
        return rest + records.data_descriptor(self._crc, self._size, self._packed)

    def _deflate(self, blocks: list[_Block], *, final: bool) -> bytes:
        pieces: list[_Block] = []
        for block in blocks:
            if self._deflater:
                pieces.append(self._deflater.compress(block))
            else:
                # zlib's level 0 would hold 300 KiB for each stream.
                pieces += records.block_header(len(block)), block
        if final and self._deflater:
            pieces.append(self._deflater.flush())
        packed = b"".join(pieces)
        self._packed += len(packed)
        return packed

    def directory_record(self) -> bytes:
        numbers = self._crc, self._size, self._packed, self._offset
        return records.directory_record(self._name, *numbers)


async def zipped(entries: AsyncGenerator[ZipEntry, None], comment: bytes = b"") -> Pieces:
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
    for data in directory:
        yield data
    yield records.end_records(directory.count, directory.size, offset, comment)


_ENTRY_END = Mark()
