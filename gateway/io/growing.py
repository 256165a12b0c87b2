"""A source whose bytes are still arriving."""

import asyncio
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Self

from gateway import limits
from gateway.dicom.reader import Chunk
from gateway.errors import GatewayError
from gateway.io.file_handle import FileHandle
from gateway.io.notifier import Notifier
from gateway.io.pacing import checkpoint
from gateway.io.source import Changed, FileStat, disk_fault

_SMALL = 16 * limits.KIB


class GrowingSource:
    """One task fills it while any number of others follow.

    Bytes can be read from memory before they are written. So a CT slice from a PACS takes one
    hop to a thread, for which no client waits.
    """

    def __init__(self, create: Callable[[], FileHandle]) -> None:
        """`create` makes the file when it is first written to. It may block."""
        self.size: int | None = None
        self.length = 0
        """How many bytes have come."""
        self.written = 0
        self._create = create
        self._file: FileHandle | None = None
        self._held: list[bytes] = []  # from `written` on
        self._writing = 0  # how many of those a thread has
        self._error: GatewayError | None = None
        self._grown = Notifier()

    @classmethod
    def temporary(cls, folder: Path) -> Self:
        """In a file with no name, which not even a crash can leave behind."""

        def create() -> FileHandle:
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                return FileHandle(os.dup(file.fileno()))

        return cls(create)

    def add(self, data: bytes) -> None:
        """It takes memory until the next `flush`."""
        if len(self._held) > self._writing and len(self._held[-1]) < _SMALL:
            self._held[-1] += data
        else:
            self._held.append(data)
        self.length += len(data)
        self._grown.notify_all()

    async def flush(self) -> None:
        self._require_sound()
        if not self._held:
            return
        self._writing = len(self._held)
        try:
            self._file, self.written = await asyncio.to_thread(
                self._write, self._file, self._held[:]
            )
        except OSError as error:
            self.fail(disk_fault(error))
        del self._held[: self._writing]
        self._writing = 0
        if self._error:
            self._file = None
            self._require_sound()

    async def append(self, data: Chunk) -> None:
        self.add(bytes(data))
        await self.flush()

    def finish(self) -> None:
        self.size = self.length
        self._grown.notify_all()

    def stamp(self) -> FileStat:
        """Of its file, once all is written."""
        assert self._file
        return FileStat.of(os.fstat(self._file.number))

    def fail(self, error: GatewayError) -> None:
        """Make every read raise from now on: what has arrived is no longer to be trusted."""
        self._error, self._file, self._held = self._error or error, None, []
        self._grown.notify_all()

    def close(self) -> None:
        self.fail(Changed())

    async def read(self, offset: int, length: int) -> Chunk:
        await checkpoint()
        while offset >= self.length and self.size is None and not self._error:
            await self._grown.wait()
        self._require_sound()
        if offset >= self.written:
            return self._read_held(offset - self.written, length)
        assert self._file
        file, length = self._file, min(length, self.written - offset)
        try:
            cached = file.read_cached(offset, length)
            return cached or await asyncio.to_thread(file.read, offset, length)
        except OSError as error:
            raise disk_fault(error) from error

    def _write(self, file: FileHandle | None, chunks: list[bytes]) -> tuple[FileHandle, int]:
        file, data = file or self._create(), b"".join(chunks)
        file.write(self.written, data)
        return file, self.written + len(data)

    def _read_held(self, start: int, length: int) -> bytes:
        for data in self._held:
            if start < len(data):
                return data[start : start + length]
            start -= len(data)
        return b""

    def _require_sound(self) -> None:
        if self._error:
            raise self._error.with_traceback(None)
