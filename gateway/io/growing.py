"""A source whose bytes are still arriving."""

import asyncio
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

from gateway import limits
from gateway.dicom.parse.reader import Chunk
from gateway.errors import GatewayError, Unavailable
from gateway.io.file_handle import FileHandle
from gateway.io.notifier import Notifier
from gateway.io.pacing import checkpoint
from gateway.io.source import Changed, FileStat, disk_fault

_SMALL = 16 * limits.KIB


class GrowingSource:
    """A source that one task fills while any number of others read it.

    The first `written` bytes are in its file, and the rest, up to `length`, are in memory. Both can
    be read, so no reader waits for a flush. `size` is None until `finish`. After `fail`, or once
    its last user has left its `with` block, the file is closed and every read raises.
    """

    def __init__(self, create: Callable[[], int]) -> None:
        """Start empty. `create` opens the file at the first flush, and may block."""
        self.size: int | None = None
        self.length = 0
        """The number of bytes that have been added."""
        self.written = 0
        self._file = FileHandle(create)
        self._users = 0
        self._held: list[bytes] = []  # the bytes after `written`
        self._writing = 0  # the number of held chunks that a thread is writing
        self._error: GatewayError | None = None
        self._grown = Notifier()

    @classmethod
    def temporary(cls, folder: Path) -> Self:
        """Return a source in a file with no name, which not even a crash can leave behind."""

        def create() -> int:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It may have been cleared away.
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                return os.dup(file.fileno())

        return cls(create)

    def __enter__(self) -> Self:
        self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users:
            self.fail(Changed())

    def add(self, data: bytes) -> None:
        """Add bytes, which take memory until the next `flush`."""
        if len(self._held) > self._writing and len(self._held[-1]) < _SMALL:
            self._held[-1] += data
        else:
            self._held.append(data)
        self.length += len(data)
        self._grown.notify_all()

    async def flush(self) -> None:
        """Write what is in memory. If the disk fails, so does the source."""
        self._require_sound()
        if self._held and (error := await self.flush_all([self])):
            self.fail(error)
        self._require_sound()

    @staticmethod
    async def flush_all(sources: Sequence["GrowingSource"]) -> Unavailable | None:
        """Write several sources in one hop to a thread, and return the disk's failure, if any.

        A source that could not be written keeps its bytes in memory, and stays readable.
        """
        batch = [(source, source._held[:]) for source in sources if source._held]
        done: list[tuple[GrowingSource, int]] = []

        def write() -> Unavailable | None:
            for source, chunks in batch:
                try:
                    source._file.write(source.written, data := b"".join(chunks))
                    done.append((source, len(data)))
                except OSError as error:
                    if not source._error:  # One that was closed meanwhile says nothing of the disk.
                        fault = disk_fault(error)
                        fault.__cause__ = error.with_traceback(None)
                        return fault
            return None

        for source, chunks in batch:
            source._writing = len(chunks)
        failure = await asyncio.to_thread(write)
        for source, count in done:
            if not source._error:
                source.written += count
                del source._held[: source._writing]
        for source in sources:
            source._writing = 0
        return failure

    async def append(self, data: Chunk) -> None:
        self.add(bytes(data))
        await self.flush()

    def finish(self) -> None:
        """Mark the end of the data, so that a read there no longer waits."""
        self.size = self.length
        self._grown.notify_all()

    def stat(self) -> FileStat:
        """Return the file's status. Call this only after everything is flushed."""
        return FileStat.of(self._file.status())

    def fail(self, error: GatewayError) -> None:
        """Make every read raise from now on: what has arrived is no longer to be trusted."""
        self._error, self._held = self._error or error, []
        self._file.close()
        self._grown.notify_all()

    async def read(self, offset: int, length: int) -> Chunk:
        await checkpoint()
        while offset >= self.length and self.size is None and not self._error:
            await self._grown.wait()
        self._require_sound()
        if offset >= self.written:
            return self._read_held(offset - self.written, length)
        file, length = self._file, min(length, self.written - offset)
        try:
            cached = file.read_cached(offset, length)
            return cached or await asyncio.to_thread(file.read, offset, length)
        except OSError as error:
            self._require_sound()
            raise disk_fault(error) from error

    def _read_held(self, start: int, length: int) -> bytes:
        for data in self._held:
            if start < len(data):
                return data[start : start + length]
            start -= len(data)
        return b""

    def _require_sound(self) -> None:
        if self._error:
            raise self._error.with_traceback(None)
