"""Compressed storage for the records that a response must hold until its end."""

from collections.abc import Iterator

from zlib_ng import zlib_ng

from gateway.payload.body.stream import BATCH


class CompressedBuffer:
    """A list of records that is held compressed until the end of a response.

    `count` and `size` describe the records as they were added. They are compressed in batches, so a
    short list is never compressed, and no record is split between batches.
    """

    def __init__(self) -> None:
        self.count = 0
        self.size = 0
        self._batches: list[bytes] = []
        self._latest = bytearray()

    def add(self, record: bytes) -> None:
        self.count += 1
        self.size += len(record)
        if len(self._latest) >= 4 * BATCH:
            self._batches.append(zlib_ng.compress(self._latest, 2))
            self._latest.clear()
        self._latest += record

    def __iter__(self) -> Iterator[bytes]:
        """Yield the records in order, many whole ones at a time."""
        yield from map(zlib_ng.decompress, self._batches)
        yield bytes(self._latest)
