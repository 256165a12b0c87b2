"""The shelf and its ledger, kept in step. Their failures cost a fetch, and never an answer."""

import asyncio
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from sqlite3 import Connection
from typing import Self, TypeVar

import structlog

from gateway.archive.database import Database, Work
from gateway.archive.pacs import ledger
from gateway.archive.pacs.shelf import Shelf
from gateway.errors import SetupError, Unavailable

T = TypeVar("T")

_BATCH = 256
_log = structlog.get_logger()


class Store:
    def __init__(self, shelf: Shelf, db: Database) -> None:
        self.shelf = shelf
        self.totals = ledger.Totals()
        self._db = db
        self._swept = False

    @classmethod
    async def open(cls, state_dir: Path, shape: str) -> Self:
        try:
            shelf = await asyncio.to_thread(Shelf.take, state_dir)
        except OSError as error:
            raise SetupError(
                f"Can't keep a cache in {state_dir}: {error.strerror}. "
                "Set state_dir to a writable folder on a local disk."
            ) from None
        db = Database(shelf.folder, "cache", ledger.SCHEMA, shape)
        await db.open()
        store = cls(shelf, db)
        await store.change(ledger.drop_unsynced)
        return store

    async def close(self) -> None:
        await self._db.close()
        self.shelf.release()

    async def look_up(self, work: Work[T]) -> T | None:
        with suppress(Unavailable):
            return await self._db.read(work)
        return None

    async def change(self, work: Callable[[Connection], list[str]]) -> bool:
        """Change the ledger, and remove the files that it names. Tell whether that worked."""

        def apply(db: Connection) -> ledger.Totals:
            self.shelf.remove(work(db))
            return ledger.totals(db)

        try:
            self.totals = await self._db.write(apply)
        except Unavailable:
            # It may now hold what had to be forgotten. Starting over also empties a full disk.
            self._db.corrupt = True
            return False
        return True

    async def mend(self, in_use: Container[str]) -> None:
        """Replace a ledger that has failed, and remove the files that none knows."""
        if self._db.corrupt:
            _log.warning("cache_damaged_emptying")
            self.totals, self._swept = ledger.Totals(), False
            with suppress(OSError, Unavailable):
                await self._db.reset()
        if not self._swept:
            self._swept = True
            await self._sweep(in_use)

    async def sync(self) -> None:
        """Make the latest files safe from a power cut, now that no client waits for it."""
        while names := await self.look_up(partial(ledger.unsynced, count=_BATCH)):
            synced = await asyncio.to_thread(list, filter(self.shelf.sync, names))
            failed = list(set(names).difference(synced))
            await self.change(partial(ledger.note_synced, synced=synced, failed=failed))

    async def _sweep(self, in_use: Container[str]) -> None:
        names = self.shelf.names()
        while batch := await asyncio.to_thread(list, islice(names, _BATCH)):
            # A file leaves `in_use` only once it is in the ledger, so the order matters.
            idle = [name for name in batch if name not in in_use]
            if self._db.corrupt:
                await asyncio.to_thread(self.shelf.remove, idle)
            else:
                await self.change(partial(ledger.unknown, names=idle))
