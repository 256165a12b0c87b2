"""Positioned reads and writes on an open file, on any system."""

import errno
import os
import threading

_NOWAIT: int | None = getattr(os, "RWF_NOWAIT", None)


class FileHandle:
    """Closes with its last reference, so a thread that outlives its task never uses a stale one."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.local = False
        """Whether the kernel has answered from memory, so that `fstat` won't wait either."""
        self._nowait = _NOWAIT
        self._seeking = threading.Lock()

    def __del__(self) -> None:
        os.close(self.number)

    def read_cached(self, offset: int, length: int) -> bytearray | None:
        """Read on the event loop what the page cache holds, or None.

        It takes a third off a tile's time. Linux alone can do it, and not on tmpfs or most
        network mounts.
        """
        if self._nowait is None:
            return None
        buffer = bytearray(length)  # never reused: the event loop may keep a view of it
        try:
            count = os.preadv(self.number, [buffer], offset, self._nowait)
        except OSError as error:
            if error.errno != errno.EAGAIN:
                self._nowait = None
            return None
        self.local = True
        del buffer[count:]
        return buffer or None

    def read(self, offset: int, length: int) -> bytes:
        """May block."""
        if hasattr(os, "pread"):
            return os.pread(self.number, length, offset)
        with self._seeking:
            os.lseek(self.number, offset, os.SEEK_SET)
            return os.read(self.number, length)

    def write(self, offset: int, data: bytes) -> None:
        """May block."""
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
