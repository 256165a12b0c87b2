"""Bytes that can be read at an offset, and a finished file as such a source."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol, Self, TypeVar

from gateway import limits
from gateway.dicom.parse.reader import Chunk, Reader
from gateway.errors import Unavailable
from gateway.io.file_handle import FileHandle
from gateway.io.pacing import checkpoint

CHUNK = 256 * limits.KIB
"""The size of each read when a long value or file is copied, which bounds the copy's memory."""

# Never follow a link or wait on a pipe that was put in a file's place.
_READING = sum(
    getattr(os, flag, 0) for flag in ("O_RDONLY", "O_BINARY", "O_NOFOLLOW", "O_NONBLOCK")
)
# Times wrap at SQLite's largest integer. Windows dates a file of unknown age to 1601, out of range.
_TIMES = 1 << 63


class Source(Reader, Protocol):
    """A reader of an instance's bytes, which may still be arriving."""

    @property
    def size(self) -> int | None:
        """The number of bytes, or None while they are arriving."""
        ...


class SharedSource(Source, Protocol):
    """A source of finished bytes, which stays open while any `with` block holds it."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *_: object) -> None: ...

    async def is_current(self) -> bool:
        """Return whether it is open, and has not been changed, moved or replaced since."""
        ...


T = TypeVar("T")
S = TypeVar("S", bound=SharedSource)


async def open_in_thread(open_one: Callable[[T], S], items: Iterable[T]) -> list[S]:
    """Open a source for each item, in one hop to a thread. The caller must hold or discard each.

    If this raises or is cancelled, the sources are closed once the thread has ended.
    """
    opened: list[S] = []

    def open_all() -> None:
        for item in items:
            opened.append(open_one(item))

    def abandon(opening: asyncio.Future[None]) -> None:
        opening.exception()  # Otherwise asyncio logs that it was never retrieved.
        discard(opened)

    opening = asyncio.get_running_loop().run_in_executor(None, open_all)
    try:
        await asyncio.shield(opening)
    except BaseException:
        opening.add_done_callback(abandon)
        raise
    return opened


def discard(sources: Iterable[SharedSource]) -> None:
    """Close those of some sources that nobody holds."""
    for source in sources:
        with source:
            pass


def announce(source: Reader, offset: int, length: int | None) -> None:
    """Tell a source that a range is about to be read in order, in several reads.

    A remote source has a method `expect`, and then fetches the range with one request. One that
    wraps another source should have it too, and pass the range on.
    """
    if length and (expect := getattr(source, "expect", None)):
        expect(offset, length)


class FileStat(NamedTuple):
    """The size and times, in nanoseconds, that tell one state of a file from another."""

    size: int
    modified: int
    changed: int
    """The ctime. Unlike `modified`, no tool can set it back, and a rename updates it too."""

    @classmethod
    def of(cls, status: os.stat_result) -> "FileStat":
        return cls(status.st_size, status.st_mtime_ns % _TIMES, status.st_ctime_ns % _TIMES)

    def fits(self, status: os.stat_result) -> bool:
        return self == (status.st_size, status.st_mtime_ns % _TIMES, status.st_ctime_ns % _TIMES)


class Changed(Unavailable):
    """A file is no longer the one that was indexed or opened."""

    def __init__(self) -> None:
        super().__init__("A file changed or moved while it was being read. Ask again.")


def disk_fault(error: OSError) -> Unavailable:
    """Explain a disk's failure without the file's name, which may be a patient's."""
    return Unavailable(f"A disk failed: {error.strerror}. Check its mount, space and permissions.")


class FileSource:
    """A finished file. Every read proves that it is still the file that `stat` describes.

    It is opened by the first read, and closed when its last user leaves its `with` block.
    """

    def __init__(self, path: str | bytes | Path, stat: FileStat) -> None:
        self.stat = stat
        self._path = path
        self._file: FileHandle | None = None
        self._users = 0

    @property
    def size(self) -> int:
        return self.stat.size

    def __enter__(self) -> Self:
        self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users and self._file:
            self._file.close()
            self._file = None

    async def read(self, offset: int, length: int) -> Chunk:
        length = min(length, self.stat.size - offset)
        if length <= 0:
            return b""
        await checkpoint()
        try:
            file = self._file
            if (
                file
                and (data := file.read_cached(offset, length))
                and self.stat.fits(file.status())
            ):
                return data
            with self:
                return await asyncio.to_thread(self._read, self._handle(), offset, length)
        except (FileNotFoundError, NotADirectoryError):
            raise Changed from None
        except OSError as error:
            raise disk_fault(error) from error

    async def is_current(self) -> bool:
        """Return whether the file is open, and has not been changed, moved or replaced since."""
        if not (file := self._file):
            return False
        try:
            if file.local:
                return self.stat.fits(file.status())
            return self.stat.fits(await asyncio.to_thread(os.lstat, self._path)) and file.is_open
        except OSError:
            return False

    def open(self) -> Self:
        """Open the file of a new source, or raise `Changed`. Call it through `open_in_thread`.

        It is optional. It proves that the file is there, and saves the first read a thread switch.
        """
        with self._handle().descriptor():
            return self

    def _handle(self) -> FileHandle:
        self._file = self._file or FileHandle(partial(_open_unchanged, self._path, self.stat))
        return self._file

    def _read(self, file: FileHandle, offset: int, length: int) -> bytes:
        with file.descriptor() as number:
            data = file.read(offset, length)
            if not self.stat.fits(status := os.fstat(number)):
                _verify(self.stat, status)
                if _may_be_rewritten(self._path, self.stat, status):
                    raise Changed
        return data


def _open_unchanged(path: str | bytes | Path, stat: FileStat) -> int:
    number = os.open(path, _READING)
    try:
        if not stat.fits(status := os.fstat(number)):
            # On Windows, `lstat` gives the time of creation where `fstat` gives that of change.
            named = os.lstat(path)
            if not (stat.fits(named) and os.path.samestat(named, status)):
                raise Changed
            _verify(stat, status)
    except BaseException:
        os.close(number)
        raise
    return number


def _verify(stat: FileStat, status: os.stat_result) -> None:
    # A file that was only renamed or unlinked still holds the same bytes.
    if status.st_size != stat.size or status.st_mtime_ns % _TIMES != stat.modified:
        raise Changed


def _may_be_rewritten(path: str | bytes | Path, stat: FileStat, status: os.stat_result) -> bool:
    """Return whether an open file has a new change time that no rename or removal explains."""
    try:
        named = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return os.path.samestat(named, status) and not stat.fits(named)


async def chunks_of(source: Reader, offset: int = 0) -> AsyncIterator[Chunk]:
    """Yield the bytes from an offset to the end, at most `CHUNK` at a time."""
    while chunk := await source.read(offset, CHUNK):
        offset += len(chunk)
        yield chunk
