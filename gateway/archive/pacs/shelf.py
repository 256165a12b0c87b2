"""The folder that holds the cache's files. Everything here but `path` and `name` may block."""

import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self

from gateway.io.file_handle import FileHandle

if sys.platform == "win32":
    import msvcrt

    def _lock(number: int) -> None:
        msvcrt.locking(number, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(number: int) -> None:
        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)


_CREATING = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)


class Shelf:
    """One process's own. Gateways that share a `state_dir` each lock a shelf in it."""

    def __init__(self, folder: Path, lock: FileHandle) -> None:
        self.folder = folder
        self._lock: FileHandle | None = lock
        self._files = os.path.join(folder, "instances")
        self._run = secrets.token_hex(6)
        self._numbers = itertools.count()

    @classmethod
    def take(cls, state_dir: Path) -> Self:
        """Lock the first free shelf, and clear away those that nobody uses any more."""
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        folders = (state_dir / f"cache-{number}" for number in itertools.count())
        shelf = next(cls(folder, lock) for folder in folders if (lock := _try_lock(folder)))
        for other in state_dir.glob("cache-*.lock"):
            if other.stem != shelf.folder.name and (held := _try_lock(other.with_suffix(""))):
                shutil.rmtree(other.with_suffix(""), ignore_errors=True)
                del held
        shelf._make_folders()
        return shelf

    def release(self) -> None:
        self._lock = None

    def name(self) -> str:
        """A name that says nothing of the instance, and that no run has used before."""
        return f"{self._run}-{next(self._numbers)}"

    def path(self, name: str) -> str:
        return os.path.join(self._files, name)

    def create(self, name: str, *, linked: bool) -> FileHandle:
        """Not even a crash leaves an unlinked file behind. Windows keeps it until `remove`."""
        try:
            file = FileHandle(os.open(self.path(name), _CREATING | os.O_EXCL, 0o600))
        except FileNotFoundError:  # Someone has cleared the cache by removing it.
            self._make_folders()
            file = FileHandle(os.open(self.path(name), _CREATING | os.O_EXCL, 0o600))
        if not linked:
            self.remove([name])
        return file

    def sync(self, name: str) -> bool:
        """Tell whether the file's bytes are now safe from a power cut."""
        try:
            file = FileHandle(os.open(self.path(name), os.O_RDWR))
            os.fsync(file.number)
        except OSError:
            return False
        return True

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                os.unlink(self.path(name))

    def names(self) -> Iterator[str]:
        with suppress(OSError), os.scandir(self._files) as entries:
            yield from (entry.name for entry in entries)

    def _make_folders(self) -> None:
        for folder in (self.folder.parent, self.folder, Path(self._files)):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def _try_lock(folder: Path) -> FileHandle | None:
    file = FileHandle(os.open(folder.with_suffix(".lock"), _CREATING, 0o600))
    try:
        _lock(file.number)
    except (BlockingIOError, PermissionError):
        return None
    return file
