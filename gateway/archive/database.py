"""A SQLite file of derived state: used from threads, and thrown away when it is damaged."""

import asyncio
import os
import shutil
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from hashlib import blake2b
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from gateway import limits
from gateway.archive.hierarchy import decode_record
from gateway.dicom.models.record import Record
from gateway.errors import SetupError, Unavailable

T = TypeVar("T")
P = ParamSpec("P")
Work = Callable[Concatenate[sqlite3.Connection, P], T]
"""A function that is called with a connection, and then with its caller's arguments."""

IN_LIST = "IN (SELECT value FROM json_each(?))"
"""The SQL that tests for membership of a JSON list, so that one parameter holds many values."""

_ABANDONED_AFTER = 7 * 24 * 3600
_DAMAGE = frozenset({sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB})
_DISK_FAULTS = frozenset({sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR})
_NEARLY_FULL = limits.MIB


class Corrupt(Unavailable):
    """The database is damaged, and can't be used until its owner has reset it."""

    def __init__(self) -> None:
        super().__init__("The gateway's own index was damaged, and is being rebuilt. Ask again.")


class _ConnectionThread:
    """A SQLite connection, and the only thread that uses it. It connects at its first use."""

    def __init__(self, connect: Callable[[], sqlite3.Connection]) -> None:
        self._connect = connect
        self._connection: sqlite3.Connection | None = None
        self._thread = ThreadPoolExecutor(1, "sqlite")

    async def run(self, work: Work[[], T], begin: str) -> T:
        def in_transaction() -> T:
            self._connection = self._connection or self._connect()
            with self._connection:
                self._connection.execute(begin)
                return work(self._connection)

        return await asyncio.get_running_loop().run_in_executor(self._thread, in_transaction)

    async def disconnect(self, last: Work[[], None] = lambda _: None) -> None:
        """Do a last piece of work and disconnect, with no other work in between."""

        def close() -> None:
            if self._connection:
                last(self._connection)
                self._connection.close()
            self._connection = None

        await asyncio.get_running_loop().run_in_executor(self._thread, close)

    def stop(self) -> None:
        self._thread.shutdown(wait=False)


class Database:
    """A SQLite file with one reader and one writer, so that reads never wait for writes.

    It counts as damaged only if SQLite finds it so, or if `work` raises `ValueError` because a
    stored value can't be decoded. No statement that merely fails is taken for damage.

    The file is named for its schema and for `shape`, everything else that its contents depend
    on. So another release or other settings start a new file, and never misread this one.
    """

    def __init__(self, folder: Path, name: str, schema: str, shape: str) -> None:
        digest = blake2b(os.fsencode(schema + shape), digest_size=6).hexdigest()
        self.path = folder / f"{name}-{digest}.sqlite"
        self.corrupt = False
        """Whether damage has been found. The owner must then `reopen` it empty."""
        self.on_damage: Callable[[], None] = lambda: None
        """This is called when `corrupt` is set, so that the owner can act at once."""
        self._opened: os.stat_result | None = None
        self._name = name
        self._schema = schema
        self._reader = _ConnectionThread(self._connect)
        self._writer = _ConnectionThread(self._connect)

    async def open(self) -> None:
        try:
            await asyncio.to_thread(self._prepare)
            try:
                await self._connect_both()
            except Corrupt:
                await self.reopen(empty=True)
        except (OSError, Unavailable) as error:
            cause = await asyncio.to_thread(self._explain, error.__cause__ or error)
            raise SetupError(
                f"Can't keep state in {self.path.parent}: {cause}. "
                "Set state_dir to a writable folder on a local disk that has room."
            ) from None

    async def close(self) -> None:
        for thread in (self._reader, self._writer):
            await thread.disconnect()
            thread.stop()

    async def read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `work` on one consistent snapshot."""
        return await self._run(self._reader, lambda db: work(db, *args, **kwargs), "BEGIN")

    async def write(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `work` in a transaction, which is rolled back if it raises."""
        return await self._run(
            self._writer, lambda db: work(db, *args, **kwargs), "BEGIN IMMEDIATE"
        )

    async def verify(self) -> None:
        """Raise `Corrupt` for damage that queries would pass over, such as a lost index page."""

        def check(db: sqlite3.Connection) -> None:
            if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise ValueError("failed the integrity check")

        await self._run(self._writer, check, "BEGIN")

    def decode(self, stored: bytes) -> Record:
        """Return a record that was read from this file, or raise `Corrupt`."""
        try:
            return decode_record(stored)
        except ValueError as error:
            raise self._report_damage() from error

    async def reopen(self, *, empty: bool) -> None:
        """Use whatever file is now at `path`, or with `empty`, replace it with an empty one."""
        self.corrupt = True  # Reads and writes are refused until the file is ready.
        await self._reader.disconnect()
        await self._writer.disconnect()
        try:
            if empty:
                await asyncio.to_thread(self._remove, self.path)
            await asyncio.to_thread(self._prepare)
        except OSError as error:
            raise await self._unusable(error) from error
        self.corrupt = False
        await self._connect_both()

    async def restore(self) -> bool:
        """Write the file again if it was deleted. Return False if another has taken its place."""
        try:
            status = await asyncio.to_thread(self.path.stat)
        except FileNotFoundError:
            with suppress(OSError, sqlite3.Error):  # If this fails, the open file still serves.
                await self._writer.disconnect(self._copy_back)
                await self._reader.disconnect()
            await self._connect_both()
        except OSError:
            pass
        else:
            return bool(self._opened and os.path.samestat(self._opened, status))
        return True

    def _copy_back(self, db: sqlite3.Connection) -> None:
        self._remove(self.path)
        self._prepare()
        with closing(sqlite3.connect(self.path)) as copy:
            db.backup(copy)

    def _report_damage(self) -> Corrupt:
        """Mark the file as damaged, and return the error to raise."""
        self.corrupt = True
        self.on_damage()
        return Corrupt()

    async def _connect_both(self) -> None:
        """Connect both now, so that neither can later make a new file in place of a deleted one."""
        await self.write(lambda _: None)
        await self.read(lambda _: None)

    async def _run(self, thread: _ConnectionThread, work: Work[[], T], begin: str) -> T:
        if self.corrupt:
            raise Corrupt
        try:
            return await thread.run(work, begin)
        except (sqlite3.Error, ValueError, OSError) as error:
            if _shows_damage(error):
                raise self._report_damage() from error
            raise await self._unusable(error) from error

    async def _unusable(self, error: Exception) -> Unavailable:
        cause = await asyncio.to_thread(self._explain, error)
        return Unavailable(
            f"The gateway's own index can't be used: {cause}. Check the disk of state_dir."
        )

    def _explain(self, error: BaseException) -> str:
        if isinstance(error, OSError):
            return error.strerror or type(error).__name__
        if _code(error) in _DISK_FAULTS:
            with suppress(OSError):  # SQLite calls a full disk an I/O error when it maps its log.
                if shutil.disk_usage(self.path.parent).free < _NEARLY_FULL:
                    return "the disk is full"
        # Only SQLite's own messages are sure to quote no value.
        return str(error) if _code(error) else type(error).__name__

    def _prepare(self) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path.touch(mode=0o600)  # It holds patient data. SQLite's side files copy the mode.
        self._opened = self.path.stat()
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


def _code(error: BaseException) -> int:
    """Return SQLite's primary result code, or 0 for an error that isn't SQLite's."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _shows_damage(error: Exception) -> bool:
    if isinstance(error, ValueError):
        return not isinstance(error, UnicodeEncodeError)  # A parameter causes that one.
    # Without a code, an operational error is Python's: stored text is not UTF-8.
    undecodable = isinstance(error, sqlite3.OperationalError) and not _code(error)
    return undecodable or _code(error) in _DAMAGE
