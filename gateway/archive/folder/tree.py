"""The folder as the file system shows it. Everything here may block, and runs in threads.

Paths are bytes relative to the root, since a file name need not be text. Links are never
followed: what one names inside the folder is found anyway, and nothing outside may be served.
"""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gateway.io.source import FileStat

UPLOAD_PREFIX = b".dicomweb-gateway-upload-"
UNKNOWN = FileStat(0, 0, 0)

_SEPARATOR = os.fsencode(os.sep)


class Entry(NamedTuple):
    path: bytes
    stamp: FileStat
    problem: str = ""
    """Why it isn't worth opening."""


class Tree:
    def __init__(self, root: Path, state_dir: Path) -> None:
        self.root = os.fsencode(root.resolve())
        self._state_dir = os.fsencode(state_dir.resolve())
        self._prefix = os.path.join(self.root, b"")

    def absolute(self, path: bytes) -> bytes:
        return self._prefix + path if path else self.root

    def relative(self, path: str) -> bytes | None:
        """None for what is outside the folder, or is the gateway's own."""
        full = os.fsencode(path)
        if full == self.root:
            return b""
        ours = self._state_dir != self.root and _within(full, self._state_dir)
        return full[len(self._prefix) :] if full.startswith(self._prefix) and not ours else None

    def identity(self) -> tuple[str, bool]:
        """What is mounted at the root, and whether it is empty. Raises if it can't be listed."""
        status = os.stat(self.root)
        with os.scandir(self.root) as entries:
            return f"{status.st_dev}:{status.st_ino}", next(entries, None) is None

    def count(self) -> int:
        return sum(1 for _ in self.walk(b""))

    def stamp(self, path: bytes) -> FileStat | None:
        """None if nothing is there. Raises if that can't be told."""
        try:
            return FileStat.of(os.lstat(self.absolute(path)))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def is_gone(self, path: bytes) -> bool:
        """Whether `walk` has surely stopped yielding a path."""
        try:
            return not any(entry.path == path for entry in self._top(path, descend=False))
        except OSError:
            return False

    def walk(self, top: bytes) -> Iterator[Entry]:
        """Each file at or below `top`, and each thing that can't be looked into."""
        try:
            yield from self._top(top, descend=True)
        except OSError as error:
            yield Entry(top, UNKNOWN, _unreadable(error))

    def _top(self, path: bytes, *, descend: bool) -> Iterator[Entry]:
        full = self.absolute(path)
        if path and os.path.realpath(os.path.dirname(full)) != os.path.dirname(full):
            return
        try:
            status = os.lstat(full)
        except (FileNotFoundError, NotADirectoryError):
            return
        if not stat.S_ISDIR(status.st_mode):
            yield from self._file(path, status)
        elif descend:
            yield from self._below(path)
        elif not os.access(full, os.R_OK | os.X_OK):
            yield Entry(path, UNKNOWN)

    def _below(self, top: bytes) -> Iterator[Entry]:
        folders = [top]
        while folders:
            folder = folders.pop()
            try:
                with os.scandir(self.absolute(folder)) as entries:
                    for entry in entries:
                        path = entry.path[len(self._prefix) :]
                        if not entry.is_dir(follow_symlinks=False):
                            yield from self._listed(path)
                        elif entry.path != self._state_dir:
                            folders.append(path)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                yield Entry(folder, UNKNOWN, _unreadable(error))

    def _listed(self, path: bytes) -> Iterator[Entry]:
        try:
            yield from self._file(path, os.lstat(self.absolute(path)))
        except FileNotFoundError:
            return
        except OSError as error:
            yield Entry(path, UNKNOWN, _unreadable(error))

    def _file(self, path: bytes, status: os.stat_result) -> Iterator[Entry]:
        if stat.S_ISREG(status.st_mode):
            if UPLOAD_PREFIX not in path:
                yield Entry(path, FileStat.of(status))
        elif not stat.S_ISLNK(status.st_mode):
            yield Entry(path, FileStat.of(status), "It is not a regular file.")
        elif not _within(os.path.realpath(self.absolute(path)), self.root):
            problem = "It is a link that leads out of the folder. Copy or mount its target here."
            yield Entry(path, FileStat.of(status), problem)


def span(top: bytes) -> tuple[bytes, bytes]:
    """Bounds that every path below `top` sorts between."""
    if not top:
        return b"", b"\xff" * 256
    return top + _SEPARATOR, top + bytes([_SEPARATOR[0] + 1])


def _within(path: bytes, folder: bytes) -> bool:
    return path == folder or path.startswith(os.path.join(folder, b""))


def _unreadable(error: OSError) -> str:
    return f"It can't be read: {error.strerror}."
