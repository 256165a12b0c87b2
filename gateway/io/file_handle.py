"""Positioned reads and writes on an open file, on any system."""

import errno
import os
import threading
from functools import cache

from gateway.telemetry.logs import get_logger

_NOWAIT: int | None = getattr(os, "RWF_NOWAIT", None)
_log = get_logger(__name__)


@cache  # so that each cause is logged once
def _log_reads_in_threads(cause: str) -> None:
    detail = f"Each read takes a thread, which about halves the rate of small frames: {cause}."
    _log.info("cached_reads_unavailable", detail=detail)


class FileHandle:
    """The owner of an open file descriptor. Any thread may read or write through it.

    The descriptor is closed when the last reference goes, and never earlier. So a thread that
    outlives its cancelled task can't use a number that now belongs to another file.
    """

    def __init__(self, number: int) -> None:
        self.number = number
        self.local = False
        """Whether `read_cached` has worked, which shows that `fstat` won't block either."""
        self._nowait = _NOWAIT
        self._seeking = threading.Lock()

    def __del__(self) -> None:
        os.close(self.number)

    def read_cached(self, offset: int, length: int) -> bytearray | None:
        """Return the bytes that the page cache holds at an offset, or None. This never blocks.

        The event loop can call it, which saves a hop to a thread. It works only on Linux, and not
        on tmpfs or most network mounts.
        """
        if self._nowait is None:
            if _NOWAIT is None:
                _log_reads_in_threads("this Python has no RWF_NOWAIT")
            return None
        buffer = bytearray(length)  # never reused: the event loop may keep a view of it
        try:
            count = os.preadv(self.number, [buffer], offset, self._nowait)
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
        if hasattr(os, "pread"):
            return os.pread(self.number, length, offset)
        with self._seeking:
            os.lseek(self.number, offset, os.SEEK_SET)
            return os.read(self.number, length)

    def write(self, offset: int, data: bytes) -> None:
        """Write all of `data` at an offset. This may block."""
        rest = memoryview(data)
        while rest:
            count = self._write_some(offset, rest)
            offset, rest = offset + count, rest[count:]

    def _write_some(self, offset: int, data: memoryview) -> int:
        if hasattr(os, "pwrite"):
            return os.pwrite(self.number, data, offset)
        with self._seeking:
            os.lseek(self.number, offset, os.SEEK_SET)
            return os.write(self.number, data)
