"""The folder that holds one gateway's cache. All but `path` and `new_name` may block."""

import itertools
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import Self

from filelock import BaseFileLock, FileLock, Timeout

_CREATING = os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
_EXPIRY = "expires"
"""An empty file, whose time of modification is when the newest instance here expires."""


class CacheDirectory:
    """A folder in `state_dir` that one process has locked.

    It is named for its gateway's address, so gateways that share a `state_dir` each get their
    own back after a restart. The names of its files say nothing of the instances in them.
    """

    def __init__(self, folder: Path, lock: BaseFileLock) -> None:
        self.folder = folder
        self._lock = lock
        self._files = os.path.join(folder, "instances")
        self._prefix = secrets.token_hex(6)
        self._numbers = itertools.count()

    @classmethod
    def take(cls, state_dir: Path, replica: str) -> Self:
        """Lock a replica's folder, or the first free one beside it."""
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        stem = f"cache-{blake2b(replica.encode(), digest_size=4).hexdigest()}"
        folders = (state_dir / f"{stem}-{number}" for number in itertools.count())
        directory = next(cls(folder, lock) for folder in folders if (lock := _try_lock(folder)))
        directory._make_folders()
        return directory

    def release(self) -> None:
        self._lock.release()

    def new_name(self) -> str:
        return f"{self._prefix}-{next(self._numbers)}"

    def disown_files(self) -> None:
        """Count every file that has been named so far as an earlier run's."""
        self._prefix = secrets.token_hex(6)

    def path(self, name: str) -> str:
        return os.path.join(self._files, name)

    def create(self, name: str, *, linked: bool) -> int:
        """Open a new file. Not even a crash leaves an unlinked one behind, except on Windows."""
        try:
            descriptor = os.open(self.path(name), _CREATING, 0o600)
        except FileNotFoundError:  # Someone has cleared the cache by removing it.
            self._make_folders()
            descriptor = os.open(self.path(name), _CREATING, 0o600)
        if not linked:
            self.remove([name])
        return descriptor

    def sync(self, name: str) -> bool:
        """Make a file's bytes safe from a power cut, and return whether that worked."""
        try:
            with open(self.path(name), "r+b", buffering=0) as file:
                os.fsync(file.fileno())
        except OSError:
            return False
        return True

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                os.unlink(self.path(name))

    def earlier_names(self) -> Iterator[str]:
        """Yield the names of the files that earlier runs made."""
        with suppress(OSError), os.scandir(self._files) as entries:
            yield from (entry.name for entry in entries if not entry.name.startswith(self._prefix))

    def remove_other_databases(self, database: Path) -> None:
        """Remove the databases of other settings or releases, since they hold patient data."""
        for other in self.folder.glob("*.sqlite*"):
            if not other.name.startswith(database.name):
                other.unlink(missing_ok=True)

    def renew(self, expiry: float) -> None:
        """Record when this cache will hold nothing of use, and remove others that are past that."""
        with suppress(OSError):
            (self.folder / _EXPIRY).touch(mode=0o600)
            os.utime(self.folder / _EXPIRY, (expiry, expiry))
        with suppress(OSError):
            for other in self.folder.parent.glob("cache-*"):
                if other != self.folder and other.is_dir() and _has_expired(other):
                    _remove_if_unused(other)

    def _make_folders(self) -> None:
        for folder in (self.folder.parent, self.folder, Path(self._files)):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def _try_lock(folder: Path) -> BaseFileLock | None:
    lock = FileLock(folder.with_suffix(".lock"), mode=0o600, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


def _has_expired(folder: Path) -> bool:
    try:
        return (folder / _EXPIRY).stat().st_mtime < time.time()
    except FileNotFoundError:
        return True


def _remove_if_unused(folder: Path) -> None:
    if lock := _try_lock(folder):
        shutil.rmtree(folder, ignore_errors=True)
        lock.release()
