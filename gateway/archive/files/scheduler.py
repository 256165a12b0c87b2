"""What every way of keeping the index current has in common."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import suppress

from gateway.archive.database import Corrupt, Database
from gateway.archive.files import report
from gateway.archive.files.entries import ROOT, FileEntry
from gateway.archive.files.indexer import Indexer
from gateway.archive.health import IndexTotals
from gateway.dicom.describe.layout import Target
from gateway.errors import GatewayError, Unavailable
from gateway.io.notifier import Notifier
from gateway.telemetry.logs import get_logger

_STARTING = "The {} is still being indexed, so the answer could be incomplete. Ask again soon."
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
        self._round = 0
        self._wanted, self._progress = asyncio.Event(), Notifier()

    @property
    def problem(self) -> str | None:
        """The reason why no search or listing can be answered, or None."""
        if self._db.corrupt:
            return self._failure or str(Corrupt())
        return self._failure or (_STARTING.format(self._kind) if self._is_starting else None)

    def require_ready(self) -> None:
        if problem := self.problem:
            raise Unavailable(problem)

    async def scan(self) -> None:
        """Index the whole storage once, for a command that doesn't call `run`."""
        await self._repair(verify=True)
        await self._indexer.refresh([ROOT], thorough=True)
        self.totals = await self._db.read(report.totals)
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
    async def catch_up(self, *, patiently: bool = False) -> bool:
        """Wait briefly until the index has every change known so far, and return whether it has."""

    @abstractmethod
    async def search_for_missing(self) -> None:
        """Wait briefly until each missing file has been found, or proved to be removed."""

    @abstractmethod
    async def look_for(self, target: Target) -> None:
        """Index what other replicas have stored of a target, unless a watcher would report it."""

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
