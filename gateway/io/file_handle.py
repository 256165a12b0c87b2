"""Positioned reads and writes on an open file, on any system."""

import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from gateway.dicom.parse.reader import Chunk
from gateway.telemetry.logs import get_logger

_NOWAIT: int | None = getattr(os, "RWF_NOWAIT", None)
_log = get_logger(__name__)


@cache  # so that each cause is logged once
def _log_reads_in_threads(cause: str) -> None:
    detail = f"Each read takes a thread, which about halves the rate of small frames: {cause}."
    _log.info("cached_reads_unavailable", detail=detail)


class FileHandle:
    """A file that is opened by its first use, in any thread, and that its owner must close.

    The descriptor stays open until the last use under way has ended. So a thread that outlives its
    cancelled task can't use a number that now belongs to another file, nor leave a file open.
    """

    def __init__(self, open_file: Callable[[], int]) -> None:
        """`open_file` returns a descriptor, and may block."""
        self.local = False
        """Whether `read_cached` has worked, which shows that `status` won't block either."""
        self._open_file = open_file
        self._number: int | None = None
        self._closed = False
        self._uses = 0
        self._nowait = _NOWAIT
        self._counting = threading.Lock()  # The event loop takes it, so no system call may hold it.
        self._blocking = threading.Lock()

    @property
    def is_open(self) -> bool:
        return self._number is not None and not self._closed

    def close(self) -> None:
        """Refuse any further use, and close the file as soon as no thread is using it."""
        self._closed = True
        self._close_if_due()

    @contextmanager
    def descriptor(self) -> Iterator[int]:
        """Keep the descriptor open for a `with` block. This may block, or raise `OSError`."""
        with self._counting:
            if self._closed:
                raise OSError(errno.EBADF, os.strerror(errno.EBADF))
            self._uses += 1
        try:
            with self._blocking:
                if self._number is None:
                    self._number = self._open_file()
            yield self._number
        finally:
            with self._counting:
                self._uses -= 1
            self._close_if_due()

    # The next two methods take no lock, so only the thread that would call `close` may call them.

    def status(self) -> os.stat_result:
        """Return the status of the file, which must be open."""
        assert self._number is not None
        return os.fstat(self._number)

    def read_cached(self, offset: int, length: int) -> bytearray | None:
        """Return the bytes that the page cache holds at an offset, or None. This never blocks.

        The event loop can call it, which saves a hop to a thread. It works only on Linux, and not
        on tmpfs or most network mounts.
        """
        if self._number is None or self._closed:
            return None
        if self._nowait is None:
            if _NOWAIT is None:
                _log_reads_in_threads("this Python has no RWF_NOWAIT")
            return None
        buffer = bytearray(length)  # never reused: the event loop may keep a view of it
        try:
            count = os.preadv(self._number, [buffer], offset, self._nowait)
        except OSError as error:
            if error.errno != errno.EAGAIN:
                self._nowait = None
            if error.errno == errno.EOPNOTSUPP:
                _log_reads_in_threads("the file system refuses RWF_NOWAIT")
            return None
        self.local = True
        del buffer[count:]
        return buffer or None

    def read(self, offset: int, length: int) -> bytes:
        """Return up to `length` bytes at an offset. This may block."""
        with self.descriptor() as number:
            if hasattr(os, "pread"):
                return os.pread(number, length, offset)
            with self._blocking:
                os.lseek(number, offset, os.SEEK_SET)
                return os.read(number, length)

    def write(self, offset: int, data: Chunk) -> None:
        """Write all of `data` at an offset. This may block."""
        rest = memoryview(data)
        with self.descriptor() as number:
            while rest:
                count = self._write_some(number, offset, rest)
                offset, rest = offset + count, rest[count:]

    def _write_some(self, number: int, offset: int, data: memoryview) -> int:
        if hasattr(os, "pwrite"):
            return os.pwrite(number, data, offset)
        with self._blocking:
            os.lseek(number, offset, os.SEEK_SET)
            return os.write(number, data)

    def _close_if_due(self) -> None:
        with self._counting:
            if self._uses or not self._closed or self._number is None:
                return
            number, self._number = self._number, None
        with suppress(OSError):  # It is closed all the same, and what must last has been synced.
            os.close(number)
