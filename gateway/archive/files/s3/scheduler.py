"""The schedule of scans for a bucket, which tells nobody of its changes."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic

from gateway.archive.database import Database
from gateway.archive.files import omissions, report
from gateway.archive.files.entries import ROOT, FileEntry, ScanPath
from gateway.archive.files.indexer import Indexer
from gateway.archive.files.s3.storage import BucketStorage
from gateway.archive.files.scheduler import Scheduler, wait_for
from gateway.archive.files.store import upload_path
from gateway.dicom.describe.layout import Target
from gateway.io.tasks import SingleFlight

_SEARCH_SECONDS = 2.0


class BucketScheduler(Scheduler):
    """The scheduler that lists the whole bucket at an interval. An idle one sends nothing else.

    An object is moved by a copy and a deletion. So one that has gone counts as missing, and its
    study as incomplete, until a listing that began after that has ended. Such a listing starts at
    once, but these listings take half of the time at most.
    """

    def __init__(self, storage: BucketStorage, db: Database, indexer: Indexer) -> None:
        super().__init__(storage.kind, db, indexer)
        self._storage = storage
        self._client = storage.client
        self._is_behind = False
        """Whether a listing is among objects that the index doesn't have yet."""
        self._scan_due = self._search_allowed = 0.0
        self._searched = 0
        """The number of the last missing object that a listing has looked for."""
        self._looking = SingleFlight[None]()
        db.on_damage = self._client.on_failure = self.wake

    async def catch_up(self, *, patiently: bool = False) -> bool:
        seconds = _SEARCH_SECONDS if patiently else self._client.timings.index_catch_up
        await self._wait(lambda: not self._is_behind, seconds)
        return not self._is_behind

    async def search_for_missing(self) -> None:
        missing = await self._db.read(omissions.last_missing)
        self.wake()
        await self._wait(lambda: self._searched >= missing, _SEARCH_SECONDS)

    async def look_for(self, target: Target) -> None:
        self.require_ready()
        if path := upload_path(target):
            await self._looking.run(path, partial(self._index_new, ScanPath(path)))

    async def verify(self, files: list[FileEntry]) -> bool:
        now = await self._storage.lister.lookup(file.path for file in files)
        stale = [file.path for file in files if now.get(file.path) != file]
        await self._indexer.read([now[path] for path in stale if path in now])
        await self._indexer.remove([path for path in stale if path not in now])
        return bool(stale)

    def _start_over(self) -> None:
        self._is_starting, self._scan_due, self._searched = True, 0.0, 0

    async def _pause(self) -> None:
        if self.problem:
            await asyncio.sleep(self._client.timings.bucket_scan_retry)
        else:
            await wait_for(self._wanted, self._scan_due - monotonic())

    async def _run_round(self) -> None:
        await self._repair(verify=self._round == 1)
        if self._client.failure or self._failure:
            await self._storage.probe()
        if missing := await self._db.read(omissions.last_missing):
            self._scan_due = min(self._scan_due, self._search_allowed)
        is_due = monotonic() >= self._scan_due
        if is_due:
            await self._scan(missing)
        self.totals = await self._db.read(report.totals)
        if is_due:
            self._is_starting = False
            self._log_totals()

    async def _scan(self, missing: int) -> None:
        """List the bucket, and then count the objects up to the number `missing` as removed."""
        started, reading, gone = monotonic(), 0.0, []
        async for found in self._indexer.compare([ROOT]):
            self._indexer.seen += found.same
            self._set_behind(bool(found.changed))
            reading -= monotonic()
            await self._indexer.read(found.changed + found.ctime_only + found.unread)
            reading += monotonic()
            gone += found.gone
        self._set_behind(False)
        await self._indexer.remove(gone)
        await self._db.write(omissions.forget_missing, missing)
        self._searched, ended = max(self._searched, missing), monotonic()
        self._scan_due = ended + self._client.settings.rescan
        self._search_allowed = ended + (ended - started - reading)

    async def _index_new(self, scan_path: ScanPath) -> None:
        async for found in self._indexer.compare([scan_path]):
            await self._indexer.read(found.changed)

    def _set_behind(self, is_behind: bool) -> None:
        self._is_behind = is_behind
        self._progress.notify_all()

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition() and not self._failure:
                    await self._progress.wait()
