"""Decides when to scan, and knows whether the index can be trusted to be complete."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

import structlog

from gateway.archive.database import Corrupt, Database
from gateway.archive.folder import index
from gateway.archive.folder.indexer import Indexer
from gateway.archive.folder.tree import Tree
from gateway.archive.folder.watcher import watching
from gateway.errors import GatewayError, Unavailable

RESCAN_SECONDS = 3.0
"""The shortest pause between rescans. They find what no watcher sees, as on network mounts."""
_RESCAN_SHARE = 0.03  # of the time, however large the folder
_CATCH_UP_SECONDS = 10
_MOST_HINTS = 2000
_STARTING = "The folder is still being indexed, so the answer could be incomplete. Ask again soon."
_log = structlog.get_logger()


class Upkeep:
    def __init__(self, tree: Tree, db: Database, indexer: Indexer) -> None:
        self.problem: str | None = _STARTING
        """Why answers could be incomplete."""
        self.figures: dict[str, int] = {}
        self.scanned = asyncio.Event()
        """Set when the first scan has ended, well or not."""
        self._tree = tree
        self._db = db
        self._indexer = indexer
        self._hints: set[bytes] = set()
        self._last_took = 0.0
        self._wanted = asyncio.Event()
        self._next_scan = asyncio.Event()

    def require_complete(self) -> None:
        if self._db.corrupt:
            raise Corrupt
        if self.problem:
            raise Unavailable(self.problem)

    async def catch_up(self) -> None:
        """Wait for a whole scan that starts from now. A missing file may only have moved."""
        ended = self._next_scan
        self._hint([b""])
        try:
            async with asyncio.timeout(_CATCH_UP_SECONDS):
                await ended.wait()
        except TimeoutError:
            raise Unavailable("Files have moved, and are being looked for. Ask again.") from None
        self.require_complete()

    async def scan(self) -> None:
        """One whole scan, which also repairs the index."""
        if self.problem == _STARTING:
            with suppress(Corrupt):
                await self._db.verify()
        if self._db.corrupt:
            _log.warning("index_damaged_rebuilding")
            self.problem = _STARTING
            await self._db.reset()
        await self._indexer.sync([b""])
        await self.count()
        self.problem = None

    async def count(self) -> None:
        self.figures = await self._db.read(index.figures)

    async def run(self, tidy: Callable[[], None]) -> None:
        with watching(os.fsdecode(self._tree.root), self._changed):
            due = 0.0
            while True:
                hints, self._hints = self._hints, set()
                self._wanted.clear()
                if b"" in hints or self.problem or self._db.corrupt or monotonic() >= due:
                    due = await self._whole_scan()
                    await asyncio.to_thread(tidy)
                else:
                    await self._guarded(self._partial_scan(hints))
                with suppress(TimeoutError):
                    async with asyncio.timeout(due - monotonic()):
                        await self._wanted.wait()

    async def _whole_scan(self) -> float:
        """Returns when the next is due."""
        ended, self._next_scan = self._next_scan, asyncio.Event()
        started, before = monotonic(), self.figures
        await self._guarded(self.scan())
        ended.set()
        self.scanned.set()
        if self.figures != before:
            _log.info("folder_indexed", **self.figures)
        # One slow scan, such as one with files to read, says little about the next.
        took = monotonic() - started
        usual, self._last_took = min(took, self._last_took), took
        return monotonic() + max(RESCAN_SECONDS, 0 if self.problem else usual / _RESCAN_SHARE)

    async def _partial_scan(self, hints: set[bytes]) -> None:
        await self._indexer.sync(_outermost(hints))
        await self.count()

    async def _guarded(self, scan: Awaitable[None]) -> None:
        try:
            await scan
        except GatewayError as error:
            if self.problem != str(error):
                _log.error("folder_unavailable", detail=str(error))
            self.problem = str(error)
        except Exception:
            _log.exception("scan_failed")
            self.problem = "The last scan of the folder failed. The gateway's log says why."

    def _changed(self, paths: list[str]) -> None:
        self._hint([path for path in map(self._tree.relative, paths) if path is not None])

    def _hint(self, paths: list[bytes]) -> None:
        self._hints.update(paths)
        if len(self._hints) > _MOST_HINTS:
            self._hints = {b""}
        if paths:
            self._wanted.set()


def _outermost(paths: set[bytes]) -> list[bytes]:
    """Without those that lie below another, so that no file is counted twice."""

    def covered(path: bytes) -> bool:
        return bool(parent := os.path.dirname(path)) and (parent in paths or covered(parent))

    return sorted(path for path in paths if not covered(path))
