"""The schedule of scans for a folder."""

import asyncio
import math
from collections.abc import Sequence
from time import monotonic

from gateway.archive.database import Corrupt, Database
from gateway.archive.files import index, omissions, updates
from gateway.archive.files.entries import ROOT, FileEntry, ScanPath, outermost
from gateway.archive.files.folder.rescan import MAX_REPORTS, Rescanner
from gateway.archive.files.folder.storage import FolderStorage
from gateway.archive.files.folder.watcher import CLOCK_TICK
from gateway.archive.files.indexer import Indexer
from gateway.archive.files.scheduler import UNMOUNTED, Scheduler, wait_for
from gateway.dicom.describe.layout import Target
from gateway.errors import GatewayError, Unavailable
from gateway.telemetry.logs import get_logger
from gateway.timings import Timings

_SHARE = 0.03  # The share of time that polls take, and rescans too, in any archive.
_DEBOUNCE_SECONDS = 0.05
_STARTING_ROUNDS = 4
_RETRIED = 256
_log = get_logger(__name__)


class ScanScheduler(Scheduler):
    """The scheduler that keeps the index current, in rounds that refresh what has been reported.

    A scan can overlook a file that moves. So a round is *still* if it finds nothing reported, or
    if nothing is renamed or deleted while it runs: the index then holds every file that was whole
    when the round began. Only a still round proves that a missing file was removed. Files that
    are being created or written keep no round from being still.

    A busy folder may have no still round for long. Its index then counts as having what happened
    before the last two rounds, since a file that one overlooks is reported to the next.

    Rescans run beside the rounds and report to them, so that they never delay a change.
    """

    def __init__(
        self,
        storage: FolderStorage,
        timings: Timings,
        db: Database,
        indexer: Indexer,
        *,
        writable: bool,
    ) -> None:
        super().__init__(storage.kind, db, indexer)
        self._storage = storage
        self._timings = timings
        self._writable = writable
        self._watcher = storage.watch(self._report)
        self._rescanner = Rescanner(indexer, self._watcher, self._report_overlooked)
        self._queue: set[ScanPath] = set()
        self._queued_since: float | None = None
        self._rounds_left = _STARTING_ROUNDS
        """The rounds left until a new index is used even though the storage isn't still."""
        self._behind_since: float | None = None
        """The time of the first report that the index may not reflect, or None if it is current."""
        self._round_starts = 0.0, 0.0
        """The times at which the last two finished rounds began."""
        self._moving = False
        """Whether the last poll found changes, so that more may be under way."""
        self._last_still_round = 0
        self._overdue: tuple[float, int] | None = None
        """A deadline, and the number of the last missing file that then counts as removed."""
        self._poll_due = self._poll_took = 0.0
        self._urgent = asyncio.Event()
        db.on_damage = self._hurry

    def is_overdue(self) -> bool:
        if self._behind_since is None or self._is_starting:
            return False
        # Half of the time is left for a poll or a rescan to notice the change.
        allowed = self._timings.index_lag / (2 if self._watcher.is_polling else 1)
        return monotonic() - max(self._behind_since, self._round_starts[0]) > allowed

    async def catch_up(self, studies: Sequence[str], *, patiently: bool = False) -> bool:
        asked, timings = monotonic() if self._watcher.drain() else math.inf, self._timings

        def is_current() -> bool:
            return self._behind_since is None or self._behind_since > asked

        async def will_do() -> bool:
            return not (self._failure or self.is_overdue() or await self._is_arriving(studies))

        if is_current():
            return True
        # Time counts from when the index fell behind, so a long import doesn't delay each request.
        spent = monotonic() - (self._behind_since or 0)
        seconds = timings.folder_search if patiently else timings.index_catch_up
        if await self._wait(is_current, seconds - spent) or await will_do():
            return True
        return await self._wait(is_current, timings.folder_search) or await will_do()

    async def search_for_missing(self) -> bool:
        """Wait briefly for a still round, after which each missing file is found or removed."""
        if not (started := self._round):
            return False
        self._poll_due = 0
        return await self._wait(
            lambda: self._last_still_round > started, self._timings.folder_search
        )

    async def look_for(self, target: Target) -> None:
        """Do nothing, since the watcher reports what other replicas store."""

    async def verify(self, files: list[FileEntry]) -> bool:
        now = await asyncio.to_thread(lambda: [self._storage.stat(file.path) for file in files])
        stale = [file.path for file, stat in zip(files, now, strict=True) if stat != file.stat]
        if absent := [file.path for file, stat in zip(files, now, strict=True) if not stat]:
            await self._indexer.require_storage()
            if await self._indexer.mount_points.removed_among(absent) != absent:
                raise Unavailable(UNMOUNTED)
            await self.search_for_missing()  # A file found elsewhere keeps its row.
        if stale:
            await self._indexer.refresh(map(ScanPath, stale))
        return bool(stale)

    async def run(self) -> None:
        self._start_over()
        with self._watcher.running():
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(super().run())
                tasks.create_task(self._run_rescans())

    def _report(self, scan_path: ScanPath) -> None:
        self._queue.add(scan_path)
        if len(self._queue) > MAX_REPORTS:
            self._queue = {ROOT}
        self._queued_since = self._queued_since or monotonic()
        self._behind_since = self._behind_since or self._queued_since
        self._wanted.set()

    def _report_overlooked(self, scan_path: ScanPath) -> None:
        self._moving = True  # A poll finds the rest of its directory sooner.
        self._report(scan_path)

    def _start_over(self) -> None:
        self._is_starting, self._rounds_left, self._moving = True, _STARTING_ROUNDS, True
        self._indexer.forget_mount()
        self._report(ROOT)

    def _hurry(self) -> None:
        self._wanted.set()
        self._urgent.set()

    async def _run_round(self) -> None:
        self._urgent.clear()
        try:
            await self._follow_changes()
        except Corrupt:
            # The next round rebuilds it, after a pause if the new index was damaged too.
            await asyncio.sleep(self._timings.folder_poll if self._is_starting else 0)
            self._hurry()
            raise

    async def _pause(self) -> None:
        if self._failure:
            await asyncio.sleep(self._timings.folder_poll)
        elif not self._is_starting:
            if self._moving or self._overdue:
                # Requests can't shorten this pause, so polls take a third of the time at most.
                await asyncio.sleep(2 * self._poll_took)
            else:
                await wait_for(self._wanted, self._poll_due - monotonic())
            await wait_for(self._urgent, _DEBOUNCE_SECONDS)
        elif self._watcher.is_polling:
            await asyncio.sleep(CLOCK_TICK)

    async def _follow_changes(self) -> None:
        await self._repair(verify=self._round == 1, restore=monotonic() >= self._poll_due)
        await self._indexer.require_storage()
        await self._indexer.mount_points.check()
        started, position = monotonic(), await self._end_of_log()
        missing = await self._db.read(omissions.last_missing)
        is_polled = bool(missing or self._moving or monotonic() >= self._poll_due)
        if is_polled and ROOT not in self._queue:
            await self._poll(is_searching=bool(missing))
        is_still = await self._refresh_queued()
        await self._give_up_missing(missing, is_still=is_still)
        await self._take_stock()
        end = await self._end_of_log()
        self._watcher.drain()
        if not self._moving and (is_still or not self._queue):
            self._behind_since = self._queued_since
        self._round_starts = self._round_starts[1], started
        self._settled = position if self._behind_since else end
        if is_still and is_polled:
            self._last_still_round = self._round
        if self._is_starting:
            self._rounds_left -= 1
            if is_still or not self._rounds_left:
                self._is_starting = False
                self._log_totals()

    async def _poll(self, *, is_searching: bool) -> None:
        """Look for the changes that send no event."""
        is_polling = self._watcher.is_polling
        if is_searching and is_polling and self._rescanner.is_quick(self.totals.instances):
            await self._rescanner.scan()  # A missing file may have been copied over another.
        started = monotonic()
        # The latest skipped files may have been unreadable for a moment, or half copied.
        skipped = await self._db.read(index.latest_skipped, _RETRIED, only_pending=not is_polling)
        if skipped:
            scan_paths = [ScanPath(path.removesuffix(b"/")) for path in skipped]
            await self._indexer.refresh(scan_paths, self._watcher.add)
        self._moving = await self._watcher.poll()
        self._poll_took = monotonic() - started
        self._poll_due = monotonic() + max(self._timings.folder_poll, self._poll_took / _SHARE)

    async def _refresh_queued(self) -> bool:
        """Refresh what has been reported, and return whether the round is still."""
        is_all_reported = self._watcher.drain()
        if not self._queue:
            return True
        scan_paths, self._queue, self._queued_since = self._queue, set(), None
        unsafe_changes = self._watcher.unsafe_changes
        try:
            await self._watcher.prune()
            ordered = await asyncio.to_thread(outermost, scan_paths)
            await self._indexer.refresh(ordered, self._watcher.add)
        except BaseException:
            self._queue |= scan_paths
            self._queued_since = self._behind_since
            raise
        if ROOT in scan_paths or self._moving:  # The round has not polled, or must again.
            return False
        return (
            is_all_reported
            and self._watcher.drain()
            and self._watcher.unsafe_changes == unsafe_changes
        )

    async def _give_up_missing(self, last: int, *, is_still: bool) -> None:
        if last and not is_still:
            self._overdue = self._overdue or (monotonic() + self._timings.missing_file, last)
            deadline, last = self._overdue
            if monotonic() < deadline:
                return
        self._overdue = None
        if last:
            await self._db.write(updates.give_up_missing, last)

    async def _run_rescans(self) -> None:
        usual = 0.0
        await self.scanned.wait()
        while True:
            if self._writable:
                await asyncio.to_thread(self._storage.remove_abandoned_uploads)
            await asyncio.sleep(max(self._timings.folder_rescan, usual / _SHARE))
            if self.problem:
                continue
            before = self._rescanner.took
            try:
                await self._rescanner.scan()
            except GatewayError:
                self.wake()  # If the fault lasts, the round meets it too, and reports it.
            except Exception:
                _log.exception("scan_failed")
                self._report(ROOT)
            # One slow rescan, such as one with files to read, says little about the next.
            usual = min(before or self._rescanner.took, self._rescanner.took)
            self._log_totals()
