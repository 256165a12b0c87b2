"""What an answer must hold until its end, kept compressed."""

from collections.abc import Iterator

from zlib_ng import zlib_ng

from gateway.payload.stream import BATCH


class Packed:
    """Records are compressed a batch at a time, so a few of them cost no compression at all."""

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
        """Runs of whole records, in order."""
        yield from map(zlib_ng.decompress, self._batches)
        yield bytes(self._latest)
