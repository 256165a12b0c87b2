"""Brings the index in line with the folder, in memory that doesn't grow with either."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from sqlite3 import Connection

from gateway import limits
from gateway.archive.database import Database
from gateway.archive.folder import index
from gateway.archive.folder.reading import examine
from gateway.archive.folder.tree import Entry, Tree
from gateway.dicom.bulk import BulkRules
from gateway.errors import Unavailable
from gateway.io.source import Changed, FileSource, FileStat

_BATCH = 256
_OPEN_AT_ONCE = 64
_READERS = 4  # enough to hide a slow disk's latency, and few enough to leave the loop responsive
_UNSAVED_BYTES = 4 * limits.MIB


class Indexer:
    """Several calls may run at once: each batch is one transaction, and can be repeated."""

    def __init__(
        self, tree: Tree, db: Database, rules: BulkRules, on_change: Callable[[], None]
    ) -> None:
        self.seen = 0
        """Files dealt with so far."""
        self.rules = rules
        self._tree = tree
        self._db = db
        self._on_change = on_change

    async def sync(self, tops: Sequence[bytes]) -> None:
        """Index what is new or changed at or below some paths, and only then drop what is gone.

        In that order, a file that was moved is never missing from its study.
        """
        await self.require_folder()
        entries = (entry for top in tops for entry in self._tree.walk(top))
        seen = 0
        while batch := await asyncio.to_thread(lambda: list(islice(entries, _BATCH))):
            known = await self._db.read(partial(index.stamps, paths=[e.path for e in batch]))
            stale = [entry for entry in batch if known.get(entry.path) != entry.stamp]
            self.seen += len(batch) - len(stale)
            for start in range(0, len(stale), _OPEN_AT_ONCE):
                await self._read(stale[start : start + _OPEN_AT_ONCE], known)
            seen += len(batch)
        # Everything seen is in the index now. If nothing else is, nothing has gone.
        if await self._db.read(lambda db: sum(index.count_under(db, top) for top in tops)) != seen:
            for top in tops:
                await self._prune(top)

    async def require_folder(self) -> None:
        """Raise if the folder is away. An empty mount point must not pass for an emptied folder."""
        try:
            identity, empty = await asyncio.to_thread(self._tree.identity)
        except OSError as error:
            raise self._away(f"can't be read ({error.strerror})") from None
        known = await self._db.read(index.mounted)
        if known not in (None, identity) and empty:
            raise self._away("has been replaced by an empty one")
        if known != identity and not empty:
            await self._db.write(partial(index.note_mount, identity=identity))

    async def _read(self, entries: list[Entry], known: dict[bytes, FileStat]) -> None:
        waiting = iter(await asyncio.to_thread(self._open, entries))
        findings: list[index.Finding] = []

        async def save() -> None:
            ready, findings[:] = findings[:], []
            await self._write(partial(index.update, findings=ready, known=known))

        async def read(waiting: Iterator[tuple[Entry, FileSource]]) -> None:
            for entry, source in waiting:
                findings.append(await examine(entry, source, self.rules))
                self.seen += 1
                if sum(len(found.description) for found in findings) > _UNSAVED_BYTES:
                    await save()

        await asyncio.gather(*(read(waiting) for _ in range(_READERS)))
        await save()

    def _open(self, entries: list[Entry]) -> list[tuple[Entry, FileSource]]:
        opened = [(e, FileSource(self._tree.absolute(e.path), e.stamp)) for e in entries]
        for entry, source in opened:
            if not entry.problem:
                with suppress(OSError, Changed):  # The first read will tell.
                    source.open()
        return opened

    async def _prune(self, top: bytes) -> None:
        paths, after = [top], top
        while True:
            paths += await self._db.read(
                partial(index.paths_below, top=top, after=after, count=_BATCH)
            )
            if not paths:
                return
            gone = await asyncio.to_thread(list, filter(self._tree.is_gone, paths))
            if gone:
                await self.require_folder()
                await self._write(partial(index.update, findings=(), known={}, gone=gone))
            paths, after = [], paths[-1]

    async def _write(self, work: Callable[[Connection], None]) -> None:
        await self._db.write(work)
        self._on_change()

    def _away(self, how: str) -> Unavailable:
        self._on_change()
        return Unavailable(f"The archive's folder {how}. Check that it is mounted.")
