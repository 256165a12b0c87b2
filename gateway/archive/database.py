"""A SQLite file of derived state: used from threads, and thrown away when it is damaged."""

import asyncio
import os
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import TypeVar

from gateway.errors import SetupError, Unavailable

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], T]

_ABANDONED_AFTER = 7 * 24 * 3600
_PASSING = frozenset(
    {
        sqlite3.SQLITE_BUSY,
        sqlite3.SQLITE_CANTOPEN,
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR,
        sqlite3.SQLITE_LOCKED,
        sqlite3.SQLITE_NOMEM,
        sqlite3.SQLITE_PERM,
        sqlite3.SQLITE_READONLY,
    }
)


class Corrupt(Unavailable):
    def __init__(self) -> None:
        super().__init__("The gateway's own index was damaged, and is being rebuilt. Ask again.")


class _Lane:
    """One connection and its thread."""

    def __init__(self, connect: Callable[[], sqlite3.Connection]) -> None:
        self._connect = connect
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "sqlite")

    async def run(self, work: Work[T], begin: str) -> T:
        return await asyncio.get_running_loop().run_in_executor(
            self._thread, self._run, work, begin
        )

    async def disconnect(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._disconnect)

    def end(self) -> None:
        self._thread.shutdown(wait=False)

    def _run(self, work: Work[T], begin: str) -> T:
        self._connection = self._connection or self._connect()
        with self._connection:
            self._connection.execute(begin)
            return work(self._connection)

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None


class Database:
    """Reads never wait for writes.

    The file is named for its schema and for `shape`, everything else that its contents depend
    on. So another release or other settings start a new file, and never misread this one.
    """

    def __init__(self, folder: Path, name: str, schema: str, shape: str) -> None:
        digest = blake2b(os.fsencode(schema + shape), digest_size=6).hexdigest()
        self.path = folder / f"{name}-{digest}.sqlite"
        self.corrupt = False
        """Set when damage shows. The owner then calls `reset`."""
        self._name = name
        self._schema = schema
        self._reader = _Lane(self._connect)
        self._writer = _Lane(self._connect)

    async def open(self) -> None:
        try:
            await asyncio.to_thread(self._prepare)
            try:
                await self.write(lambda _: None)
            except Corrupt:
                await self.reset()
        except (OSError, Unavailable) as error:
            cause = error.strerror if isinstance(error, OSError) else error.__cause__
            raise SetupError(
                f"Can't keep state in {self.path.parent}: {cause}. "
                "Set state_dir to a writable folder on a local disk."
            ) from None

    async def close(self) -> None:
        for lane in (self._reader, self._writer):
            await lane.disconnect()
            lane.end()

    async def read(self, work: Work[T]) -> T:
        return await self._run(self._reader, work, "BEGIN")

    async def write(self, work: Work[T]) -> T:
        """All of it or none."""
        return await self._run(self._writer, work, "BEGIN IMMEDIATE")

    async def verify(self) -> None:
        """Raise `Corrupt` for damage that queries would pass over, such as a lost index page."""

        def check(db: sqlite3.Connection) -> None:
            if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise ValueError("failed the integrity check")

        await self._run(self._writer, check, "BEGIN")

    async def reset(self) -> None:
        self.corrupt = True
        await self._reader.disconnect()
        await self._writer.disconnect()
        await asyncio.to_thread(self._remove, self.path)
        await asyncio.to_thread(self._prepare)
        self.corrupt = False
        await self.write(lambda _: None)

    async def _run(self, lane: _Lane, work: Work[T], begin: str) -> T:
        if self.corrupt:
            raise Corrupt
        try:
            return await lane.run(work, begin)
        except (sqlite3.DatabaseError, ValueError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING:
                raise Unavailable(
                    f"The gateway's own index can't be used: {error}. Check the disk of state_dir."
                ) from error
            self.corrupt = True
            raise Corrupt from error

    def _prepare(self) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path.touch(mode=0o600)  # It holds patient data. SQLite's side files copy the mode.
        for other in self.path.parent.glob(f"{self._name}-*.sqlite"):
            with suppress(OSError):
                if time.time() - other.stat().st_mtime > _ABANDONED_AFTER:
                    self._remove(other)

    @staticmethod
    def _remove(path: Path) -> None:
        for suffix in ("-wal", "-shm", ""):
            path.with_name(path.name + suffix).unlink(missing_ok=True)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, timeout=30, isolation_level=None)
        try:
            connection.executescript(
                f"PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; {self._schema}"
            )
        except sqlite3.Error:
            connection.close()
            raise
        return connection
