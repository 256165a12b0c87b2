"""Linux's inotify(7), one directory at a time.

A library such as watchfiles holds the GIL while it walks a tree, follows links, stops at a name
that isn't UTF-8, and can't say whether it has delivered every event so far.
"""

import ctypes
import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

MODIFY, ATTRIB, CLOSE_WRITE = 0x2, 0x4, 0x8
MOVED_FROM, MOVED_TO, CREATE, DELETE, MOVE_SELF = 0x40, 0x80, 0x100, 0x200, 0x800
OVERFLOW, IGNORED, IS_DIRECTORY = 0x4000, 0x8000, 0x4000_0000

_ONLY_DIRECTORY, _DONT_FOLLOW = 0x0100_0000, 0x0200_0000
_CHANGES = MODIFY | ATTRIB | CLOSE_WRITE | MOVED_FROM | MOVED_TO | CREATE | DELETE | MOVE_SELF
_HEADER = struct.Struct("iIII")
_READ_BYTES = 1 << 16
FULL_READ = _READ_BYTES // (_HEADER.size + 256)
"""A read that gives fewer events than this has left none waiting."""
# The f_type of statfs(2) for file systems that only this kernel changes.
_LOCAL = {
    "btrfs": 0x9123683E,
    "exfat": 0x2011BAB0,
    "ext4": 0xEF53,
    "f2fs": 0xF2F52010,
    "fat": 0x4D44,
    "overlay": 0x794C7630,
    "tmpfs": 0x01021994,
    "xfs": 0x58465342,
    "zfs": 0x2FC12FC1,
}


class Event(NamedTuple):
    """A `struct inotify_event`, without its cookie."""

    watch: int
    mask: int
    name: bytes
    """The name in the watched directory, or nothing if the event is about the directory."""


class Inotify:
    """An inotify instance. Its calls release the GIL, and raise `OSError`."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self.descriptor = _checked(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))

    def close(self) -> None:
        os.close(self.descriptor)

    def add_watch(self, directory: bytes) -> int:
        mask = _CHANGES | _ONLY_DIRECTORY | _DONT_FOLLOW
        return _checked(self._libc.inotify_add_watch(self.descriptor, directory, mask))

    def remove_watch(self, watch: int) -> None:
        """Remove a watch, unless it has already ended with its directory."""
        self._libc.inotify_rm_watch(self.descriptor, watch)

    def sees_every_change(self, directory: bytes) -> bool:
        """Return whether a directory is on a local disk, which no other machine can change."""
        status = (ctypes.c_ulong * 64)()  # room for any struct statfs, whose first field is f_type
        return self._libc.statfs(directory, status) == 0 and status[0] in _LOCAL.values()

    def read(self) -> Iterator[Event]:
        """Yield some of the events that are waiting: at least one, if there are any."""
        try:
            data, offset = os.read(self.descriptor, _READ_BYTES), 0
        except BlockingIOError:
            return
        while offset < len(data):
            watch, mask, _, length = _HEADER.unpack_from(data, offset)
            offset += _HEADER.size + length
            yield Event(watch, mask, data[offset - length : offset].rstrip(b"\0"))


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result
