"""An object of a bucket as a `Source`."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Self

from gateway import limits
from gateway.archive.files.entries import FileEntry
from gateway.archive.files.s3.client import S3Client
from gateway.archive.files.s3.transfer import Transfer
from gateway.dicom.parse.reader import read_up_to
from gateway.errors import Unavailable
from gateway.io.pacing import checkpoint

HEAD_BYTES = 32 * limits.KIB
"""What a read at the start of an object fetches. Most headers fit in it."""
BLOCK_BYTES = limits.MIB
"""The most that one read returns."""
CONFIRMED_BYTES = 16 * limits.MIB
"""The last byte of a longer span is asked for by itself, which proves that the object is still
there. A server goes on sending one that has been deleted, replaced or even overwritten in place."""

_GAP_BYTES = limits.MIB  # Passing over so many bytes takes less time than a new request.
_GROWTH, _WINDOW_BYTES = 4, 16 * limits.MIB
_RUNS = 2  # A rewritten file is read in two places: by the scanner, and for its values.

FaultHandler = Callable[[Unavailable], Awaitable[None]]


class _Run(NamedTuple):
    """Reads that follow each other through the object."""

    start: int
    transfer: Transfer
    """The latest request of the run. It may have been read to its end."""


class ObjectSource:
    """One version of an object, as one answer reads it. It makes as few requests as it can.

    - A read, or a span that was announced with `expect`, takes one request.
    - Reads that follow each other are taken for a scan, and each request then asks for more.
    - One block is kept in memory: the head of the object, or what was loaded or prefetched.

    Its requests are closed when its last user leaves its `with` block.
    """

    def __init__(
        self, client: S3Client, entry: FileEntry, on_fault: FaultHandler | None = None
    ) -> None:
        """`on_fault` is awaited with the failure of a read, before that is raised."""
        self.entry = entry
        self.size = entry.stat.size
        self.reach = 0
        """The end of the furthest read so far."""
        self._client = client
        self._on_fault = on_fault
        self._block_offset, self._block = 0, b""
        self._prefetching: asyncio.Task[bytes] | None = None
        self._expected = range(0)
        self._runs: list[_Run] = []
        self._users = 0

    def __enter__(self) -> Self:
        self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users:
            while self._runs:
                self._runs.pop().transfer.close()
            task, self._prefetching, self._block = self._prefetching, None, b""
            if task:
                task.cancel()

    async def is_current(self) -> bool:
        """Return True. Finding out would take a request, and each read does so anyway."""
        return True

    def expect(self, offset: int, length: int) -> None:
        """Take note of a span that is about to be read in order, unless it is part of the last."""
        if not (offset in self._expected and offset + length <= self._expected.stop):
            self._expected = range(offset, min(offset + length, self.size))

    def prefetch(self, length: int) -> None:
        """Begin to fetch the first bytes of the object. The first read waits for them."""
        self._prefetching = asyncio.create_task(self._fetch(0, length))
        # A failure matters only to a read, and there may be none.
        self._prefetching.add_done_callback(lambda task: task.cancelled() or task.exception())

    async def load(self, offset: int, length: int) -> None:
        """Expect a span and fetch its first block, which can then be read in any order."""
        self.expect(offset, length)
        data = await read_up_to(self, offset, min(length, BLOCK_BYTES))
        if not (self._holds(offset) and self._holds(offset + len(data) - 1)):
            self._block_offset, self._block = offset, bytes(data)

    async def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset, BLOCK_BYTES)
        if length <= 0:
            return b""
        await checkpoint()
        try:
            data = await self._read(offset, length)
        except Unavailable as error:
            if self._on_fault:
                await self._on_fault(error)
            raise
        self.reach = max(self.reach, offset + len(data))
        return data

    async def _read(self, offset: int, length: int) -> bytes:
        if task := self._prefetching:
            self._block_offset, self._block = 0, await asyncio.shield(task)
            self._prefetching = None
        is_header = offset + length <= HEAD_BYTES and not self._is_expected(offset)
        if is_header and not self._holds(offset):
            self._block_offset, self._block = 0, await self._fetch(0, min(HEAD_BYTES, self.size))
        if not self._holds(offset):
            return await self._fetch(offset, length)
        start = offset - self._block_offset
        return self._block[start : start + length]

    def _holds(self, offset: int) -> bool:
        return 0 <= offset - self._block_offset < len(self._block)

    def _is_expected(self, offset: int) -> bool:
        """Return whether an offset is in an announced span that the head would not cover."""
        return offset in self._expected and self._expected.stop > HEAD_BYTES

    async def _fetch(self, offset: int, length: int) -> bytes:
        run = self._take_run(offset)
        if not run or offset >= run.transfer.stop:
            if run:
                run.transfer.close()
            start = run.start if run else offset
            stop = self._stop_of_request(offset, length, start)
            run = _Run(start, Transfer(self._client, self.entry, offset, stop))
        data = await run.transfer.read(offset, min(length, run.transfer.stop - offset))
        self._runs.append(run)
        if len(self._runs) > _RUNS:
            self._runs.pop(0).transfer.close()
        return data

    def _take_run(self, offset: int) -> _Run | None:
        """Remove and return the run that is closest behind an offset. Its taker alone reads it."""
        near = [run for run in self._runs if 0 <= offset - run.transfer.position <= _GAP_BYTES]
        run = max(near, key=lambda run: run.transfer.position, default=None)
        if run:
            self._runs.remove(run)
        return run

    def _stop_of_request(self, offset: int, length: int, run_start: int) -> int:
        """Return how far to ask for a read. The longer its run has gone on, the further."""
        span, stop, behind = self._expected, offset + length, offset - run_start
        if offset in span:
            if len(span) > CONFIRMED_BYTES and offset < span.stop - 1:
                return span.stop - 1
            # Reading through a span is no sign that more will be read after it.
            stop, behind = max(stop, span.stop), span.start - run_start
        return min(max(stop, offset + min(_GROWTH * behind, _WINDOW_BYTES)), self.size)
