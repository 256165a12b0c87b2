"""Rescans, which look at every file for the changes that a watcher overlooks."""

from collections.abc import Callable
from time import monotonic

from gateway.archive.files.entries import ROOT, ScanPath
from gateway.archive.files.folder.watcher import FolderWatcher
from gateway.archive.files.indexer import Indexer

MAX_REPORTS = 20_000
"""The number of changed paths beyond which the root is reported in their place."""

_QUICK_SECONDS, _QUICK_INSTANCES = 0.5, 5000


class Rescanner:
    """The comparison of the whole storage with the index.

    It only reports new, changed and removed files, so that the scheduler's rounds index them. It
    reads the files that can wait: those that were unreadable, or have only another change time.
    """

    def __init__(
        self, indexer: Indexer, watcher: FolderWatcher, report: Callable[[ScanPath], None]
    ) -> None:
        self.took = 0.0
        """The seconds that the last rescan took, apart from reading files."""
        self._indexer = indexer
        self._watcher = watcher
        self._report = report

    def is_quick(self, instances: int) -> bool:
        """Return whether a request could wait for a rescan of an index of so many instances."""
        return instances < _QUICK_INSTANCES and self.took < _QUICK_SECONDS

    async def scan(self) -> None:
        started, reading = monotonic(), 0.0
        await self._indexer.require_storage()
        async for found in self._indexer.compare([ROOT], self._watcher.verify):
            paths = found.gone + [entry.path for entry in found.changed]
            for path in paths if len(paths) <= MAX_REPORTS else [ROOT.path]:
                self._report(ScanPath(path.removesuffix(b"/")))
            reading -= monotonic()
            await self._indexer.read(found.ctime_only + found.unread)
            reading += monotonic()
        self.took = monotonic() - started - reading
