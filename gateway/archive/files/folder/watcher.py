"""The detection of changes in directories, by inotify or by polling."""

import asyncio
import errno
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from gateway.archive.files.entries import ROOT, ScanPath
from gateway.archive.files.folder import inotify
from gateway.archive.files.folder.tree import FileTree, raise_if_exhausted
from gateway.telemetry.logs import get_logger

CLOCK_TICK = 0.02
"""Two changes within this many seconds may leave a directory with the same times."""
_COARSE_CLOCK_TICK = 2.0  # where times are whole seconds
_log = get_logger(__name__)


class _Directory(NamedTuple):
    identity: tuple[int, int]
    watch: int | None


class FolderWatcher:
    """The watcher of each added directory: by inotify if that sees every change, or by polling.

    Once `poll` and then `drain` have reported nothing, no name in any directory has changed
    since it was listed. A file that is rewritten in a polled directory goes unreported.
    """

    def __init__(self, tree: FileTree, report: Callable[[ScanPath], None]) -> None:
        """`report` is called on the event loop, with a scan path that has to be listed again."""
        self.unsafe_changes = 0
        """The number of changes so far that can hide a file from a listing, such as renames."""
        self._tree = tree
        self._report = report
        self._inotify: inotify.Inotify | None = None
        self._lock = threading.Lock()  # Threads hold it to change a watch and its records.
        self._directories: dict[bytes, _Directory] = {}
        self._watched: dict[int, bytes] = {}
        self._polled: dict[bytes, tuple[int, int] | None] = {}
        self._departed: set[bytes] = set()
        self._has_warned = False

    @property
    def is_polling(self) -> bool:
        """Whether some changes are found only by `poll`."""
        return bool(self._polled)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._loop = asyncio.get_running_loop()
        if sys.platform == "linux":
            try:
                self._inotify = inotify.Inotify()
                self._loop.add_reader(self._inotify.descriptor, self.drain)
            except OSError as error:
                self._warn(error, "fs.inotify.max_user_instances")
        try:
            yield
        finally:
            with self._lock:
                if instance := self._inotify:
                    self._loop.remove_reader(instance.descriptor)
                    self._inotify = None
                    instance.close()

    def add(self, directory: bytes) -> None:
        """Follow a directory that is about to be listed. This may block."""
        if not (status := self._stat(directory)):
            return
        full = self._tree.absolute(directory)
        with self._lock:
            watch = self._add_watch(full)
            if (old := self._directories.get(directory)) and old.watch != watch:
                self._forget(directory)
            self._directories[directory] = _Directory(_identity(status), watch)
            if watch:
                self._watched[watch] = directory
            if watch and self._inotify and self._inotify.sees_every_change(full):
                self._polled.pop(directory, None)
            else:
                self._polled[directory] = _times(status)
                # Only the next poll can tell whether the listing is whole.
                self.unsafe_changes += 1

    def verify(self, directory: bytes) -> None:
        """Report a directory that is not the one followed, as after a mount. This may block."""
        known, status = self._directories.get(directory), self._stat(directory)
        if status and (not known or known.identity != _identity(status)):
            self._loop.call_soon_threadsafe(self._depart, directory)

    def drain(self) -> bool:
        """Report waiting events, at least one if any matters, and return whether none is left."""
        while self._inotify:
            events = list(self._inotify.read())
            reported = sum(map(self._handle, events))
            if len(events) < inotify.FULL_READ:
                break
            if reported:
                return False
        return True

    async def poll(self) -> bool:
        """Report the polled directories that have changed, and return whether any has."""
        if not self._polled:
            return False
        changed, replaced = await asyncio.to_thread(self._compare)
        for directory in changed:
            self._report(ScanPath(directory, recursive=False))
        for directory in replaced:
            self._depart(directory)
        return bool(changed or replaced)

    async def prune(self) -> None:
        """Stop following what has left its path. Call it before listing what was reported."""
        departed, self._departed = self._departed, set()
        if departed:
            await asyncio.to_thread(self._forget_below, departed)

    def _handle(self, event: inotify.Event) -> bool:
        """Report what an event touches, and return whether it touches anything."""
        if event.mask & inotify.OVERFLOW:
            self.unsafe_changes += 1
            self._report(ROOT)
            return True
        directory = self._watched.get(event.watch)
        if directory is None:
            return False
        path = ScanPath(directory).prefix + event.name if event.name else directory
        if self._tree.is_internal(path):
            return False
        is_chmod_of_directory = event.mask & inotify.IS_DIRECTORY and event.mask & inotify.ATTRIB
        if is_chmod_of_directory or event.mask & (inotify.MOVED_FROM | inotify.DELETE):
            self.unsafe_changes += 1
        if event.mask & (inotify.MOVE_SELF | inotify.IGNORED):
            self._depart(path)
        else:
            self._report(ScanPath(path, recursive=not is_chmod_of_directory))
        return True

    def _depart(self, directory: bytes) -> None:
        self.unsafe_changes += 1
        self._departed.add(directory)
        self._report(ScanPath(directory))

    def _compare(self) -> tuple[list[bytes], list[bytes]]:
        """Return the directories whose names have changed, and those that have come or gone."""
        changed, replaced, seen = [], [], {}
        for directory, times in self._polled.copy().items():
            status = self._stat(directory)
            if not status or _identity(status) != self._directories[directory].identity:
                replaced.append(directory)
            elif times != (status.st_mtime_ns, status.st_ctime_ns):
                seen[directory] = _times(status)
                changed.append(directory)
                replaced += self._unknown_directories(directory)
        self._polled |= seen  # This comes last, so that a failure above loses no change.
        return changed, replaced

    def _unknown_directories(self, parent: bytes) -> list[bytes]:
        try:
            below = [path[:-1] for path in self._tree.children(parent) if path.endswith(b"/")]
        except OSError as error:
            raise_if_exhausted(error)
            return []
        return [directory for directory in below if directory not in self._directories]

    def _stat(self, directory: bytes) -> os.stat_result | None:
        full = self._tree.absolute(directory)
        if os.name == "posix":
            with suppress(OSError):  # Opening it makes an NFS client ask its server.
                descriptor = os.open(full, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
                try:
                    return os.fstat(descriptor)
                finally:
                    os.close(descriptor)
        try:
            return os.lstat(full)
        except OSError:
            return None

    def _add_watch(self, full: bytes) -> int | None:
        try:
            return self._inotify.add_watch(full) if self._inotify else None
        except OSError as error:
            if error.errno == errno.ENOSPC:
                self._warn(error, "fs.inotify.max_user_watches")
            return None

    def _forget_below(self, tops: set[bytes]) -> None:
        prefixes = tuple(ScanPath(top).prefix for top in tops)
        with self._lock:
            for directory in list(self._directories):
                if directory in tops or directory.startswith(prefixes):
                    self._forget(directory)

    def _forget(self, directory: bytes) -> None:
        watch = self._directories.pop(directory).watch
        self._polled.pop(directory, None)
        # A directory keeps its watch when it moves, so the watch may now serve another path.
        if watch and self._inotify and self._watched.get(watch) == directory:
            del self._watched[watch]
            self._inotify.remove_watch(watch)

    def _warn(self, error: OSError, limit: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                "watching_failed_relying_on_rescans",
                error=type(error).__name__,  # Its message would hold a file name.
                detail="Some directories can't be watched, so changes show later. "
                f"Raise the sysctl {limit}.",
            )


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def _times(status: os.stat_result) -> tuple[int, int] | None:
    """Return a directory's times, or None if they are so recent that a change could keep them."""
    times = status.st_mtime_ns, status.st_ctime_ns
    tick = CLOCK_TICK if status.st_ctime_ns % 10**9 else _COARSE_CLOCK_TICK
    return None if any(abs(time.time() - moment / 1e9) < tick for moment in times) else times
