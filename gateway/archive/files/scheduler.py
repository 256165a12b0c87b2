"""What every way of keeping the index current has in common."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress

from gateway.archive.database import Corrupt, Database
from gateway.archive.files import changes, omissions, report
from gateway.archive.files.entries import ROOT, FileEntry
from gateway.archive.files.indexer import Indexer
from gateway.archive.health import IndexTotals
from gateway.dicom.describe.layout import Target
from gateway.errors import GatewayError, Unavailable
from gateway.io.notifier import Notifier
from gateway.telemetry.logs import get_logger

_STARTING = "The {} is still being indexed, so the answer could be incomplete. Ask again soon."
_UNPLACED = (
    "Some files can't be read, and may belong to any study. "
    "To list them, run the index command as the gateway's user."
)
UNMOUNTED = (
    "A volume below the archive's folder is no longer mounted, so its studies can't be retrieved. "
    "Mount it again. If it is gone for good, remove the directory at which it was mounted."
)
_log = get_logger(__name__)


class Scheduler(ABC):
    """The keeper of the index: it decides when to scan, and knows how current the index is.

    `problem` is set from the start until the first scan has ended, while a damaged index is being
    rebuilt, and from a round of work that fails until one that succeeds.

    Its log events are named for the kind of storage: `folder_indexed` and `folder_unavailable`, or
    `bucket_indexed` and `bucket_unavailable`.
    """

    def __init__(self, kind: str, db: Database, indexer: Indexer) -> None:
        self.totals = IndexTotals()
        self.scanned = asyncio.Event()
        """This is set when the first scan has ended, well or not."""
        self._kind = kind
        self._db = db
        self._indexer = indexer
        self._failure: str | None = None
        self._logged: IndexTotals | None = None
        self._is_starting = True
        """Whether the index has yet to be compared with the whole storage."""
        self._has_unplaced_files = False
        self._settled = 0
        """The position in the log of changes after which a study may still be arriving."""
        self._round = 0
        self._wanted, self._progress = asyncio.Event(), Notifier()

    @property
    def problem(self) -> str | None:
        """The reason why no search or listing can be answered, or None."""
        if self._db.corrupt:
            return self._failure or str(Corrupt())
        return self._failure or (_STARTING.format(self._kind) if self._is_starting else None)

    @property
    def shortfall(self) -> str | None:
        """What an administrator should mend, though most answers can be given, or None."""
        if self._indexer.mount_points.away:
            return UNMOUNTED
        return _UNPLACED if self._has_unplaced_files else None

    def require_ready(self) -> None:
        if problem := self.problem:
            raise Unavailable(problem)

    async def scan(self) -> None:
        """Index the whole storage once, for a command that doesn't call `run`."""
        await self._repair(verify=True)
        await self._indexer.refresh([ROOT], thorough=True)
        await self._take_stock()
        self._is_starting = False
        self.scanned.set()

    async def run(self) -> None:
        """Follow the storage until cancelled."""
        while True:
            self._wanted.clear()
            self._round += 1
            await self._attempt_round()
            if self._failure or not self._is_starting:
                self.scanned.set()
            self._progress.notify_all()
            await self._pause()

    def wake(self) -> None:
        """Start a round soon, because the index has changed or the storage has failed."""
        self._wanted.set()

    @abstractmethod
    def is_overdue(self) -> bool:
        """Return whether the index may lack a change that is too old for any answer to ignore.

        Each request asks, so this is quick. It also tells the scheduler that the index is in use.
        """

    @abstractmethod
    async def catch_up(self, studies: Sequence[str], *, patiently: bool = False) -> bool:
        """Wait briefly for the changes known so far, and return whether an answer may be given.

        It may while the index is still behind, unless that is overdue or one of `studies` is among
        what is changing. `patiently` is for an answer that a file in any place could change.
        """

    @abstractmethod
    async def search_for_missing(self) -> bool:
        """Wait briefly until each missing file is found or proved removed, and say if they are."""

    @abstractmethod
    async def look_for(self, target: Target) -> None:
        """Index what others have added to a target, unless a watcher would report it."""

    @abstractmethod
    async def verify(self, files: list[FileEntry]) -> bool:
        """Index again any of these files that has changed, and return whether one had."""

    @abstractmethod
    async def _run_round(self) -> None:
        """Do the work that is due."""

    @abstractmethod
    async def _pause(self) -> None:
        """Wait until the next round is due."""

    @abstractmethod
    def _start_over(self) -> None:
        """Begin again with the first scan, as a new index needs."""

    async def _take_stock(self) -> None:
        self.totals = await self._db.read(report.totals)
        self._has_unplaced_files = await self._db.read(omissions.has_unplaced_files)

    async def _end_of_log(self) -> int:
        return (await self._db.read(changes.since, None)).position

    async def _is_arriving(self, studies: Sequence[str]) -> bool:
        """Return whether any of some studies is among those that the index is behind with."""
        return bool(studies) and await self._db.read(changes.has_any, studies, self._settled)

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait until a condition holds, a round fails or the time is up. Return the condition."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while seconds > 0 and not condition() and not self._failure:
                    self._hurry()
                    await self._progress.wait()
        return condition()

    def _hurry(self) -> None:  # noqa: B027
        """Cut short any pause that only gathers changes, since a request is waiting."""

    async def _repair(self, *, verify: bool, restore: bool = True) -> None:
        if verify:
            with suppress(Corrupt):
                await self._db.verify()
        if self._db.corrupt:
            _log.warning("index_damaged_rebuilding")
            self._start_over()
            await self._db.reopen(empty=True)
        elif restore and not await self._db.restore():
            self._start_over()  # Another gateway has replaced the file.
            await self._db.reopen(empty=False)

    async def _attempt_round(self) -> None:
        """Run a round, and keep its failure for `problem`."""
        try:
            await self._run_round()
            self._failure = None
        except Corrupt:
            pass  # The next round rebuilds the index.
        except GatewayError as error:
            if self._failure != str(error):
                _log.error(f"{self._kind}_unavailable", detail=str(error))
            self._failure = str(error)
        except Exception:
            _log.exception("scan_failed")
            self._failure = f"The last scan of the {self._kind} failed. The gateway's log says why."

    def _log_totals(self) -> None:
        if self.totals != self._logged:
            self._logged = self.totals
            _log.info(f"{self._kind}_indexed", **self.totals.metrics)


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
