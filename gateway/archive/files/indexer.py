"""The comparison of the storage with the index, and the reading of files that differ."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from sqlite3 import Connection

from gateway import limits
from gateway.archive.database import Database
from gateway.archive.files import index, updates
from gateway.archive.files.entries import BEING_WRITTEN, UNKNOWN_STAT, FileEntry, ScanPage, ScanPath
from gateway.archive.files.mounts import MountPoints
from gateway.archive.files.reading import SEARCHABLE, ReadResult, index_file
from gateway.archive.files.storage import DirectoryCallback, Lookup, ResourceExhausted, Storage
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import Target
from gateway.dicom.describe.template import SeriesDescriber
from gateway.errors import Unavailable
from gateway.io.source import SharedSource, discard, open_in_thread

_BATCH = 256
_OPEN_AT_ONCE = 64
_REWRITTEN_AT_MOST = (
    256  # If more files have only a new change time, `chmod -R` is the likely cause.
)
_UNSAVED_BYTES = 4 * limits.MIB


@dataclass
class ChangeSet:
    """How one batch of the storage differs from the index."""

    changed: list[FileEntry] = field(default_factory=list)
    """Files that are new, or have other content."""
    ctime_only: list[FileEntry] = field(default_factory=list)
    """Files of which only the change time differs. The index most likely has them right."""
    unread: list[FileEntry] = field(default_factory=list)
    """Files that could not be read before, and are therefore pending."""
    gone: list[bytes] = field(default_factory=list)
    """Paths that the index holds, but the listing doesn't."""
    same: int = 0
    """The number of files that need no reading."""


class Indexer:
    """The writer of the index's files. It compares scan paths, and reads the files that differ.

    Several calls may run at once, and any can be repeated. Writes take turns, each looks at its
    files again in its turn, and comparisons queue behind writes. So a call that saw an earlier
    state of a file never undoes the work of one that saw a later state.
    """

    def __init__(
        self, storage: Storage, db: Database, rules: BulkRules, on_change: Callable[[], None]
    ) -> None:
        self.seen = 0
        """The number of files dealt with so far."""
        self.rules = rules
        self.mount_points = MountPoints(storage, db)
        self._storage = storage
        self._db = db
        self._templates = SeriesDescriber(rules, SEARCHABLE)  # They save most of the scans.
        self._on_change = on_change
        self._mount: str | None = None
        self._saving = asyncio.Lock()

    async def refresh(
        self,
        scan_paths: Iterable[ScanPath],
        visit: DirectoryCallback | None = None,
        *,
        thorough: bool = False,
    ) -> None:
        """Index what is new or changed in some scan paths, and then remove what has left them.

        In that order, a file that moved between them is never missing. Of the files of which only
        the change time differs, it reads the first few hundred, or all if `thorough` is set.
        """
        await self.require_storage()
        await self.mount_points.check()
        gone, room = [], _REWRITTEN_AT_MOST
        async for found in self.compare(scan_paths, visit):
            doubted = found.ctime_only if thorough else found.ctime_only[:room]
            room = max(room - len(doubted), 0)
            self.seen += found.same + len(found.ctime_only) - len(doubted)
            await self.read(found.changed + found.unread + doubted)
            gone += found.gone
        await self.remove(gone)

    async def compare(
        self, scan_paths: Iterable[ScanPath], visit: DirectoryCallback | None = None
    ) -> AsyncIterator[ChangeSet]:
        """Yield the changes in some scan paths. Rows of moved files get their new paths here."""
        async for batch in self._storage.pages(scan_paths, visit):
            # Only a file that has an inode can be followed, and its storage knows every path.
            lookup = await self._storage.prepare_lookup([])
            found = await self._db.write(self._compare, batch, lookup)
            found.gone = await self.mount_points.removed_among(found.gone)
            yield found

    async def read(self, entries: list[FileEntry]) -> None:
        """Read these files into the index."""
        for start in range(0, len(entries), _OPEN_AT_ONCE):
            await self._read_batch(entries[start : start + _OPEN_AT_ONCE])

    async def remove(self, paths: list[bytes]) -> None:
        """Remove these files from the index, but for any that the storage still has."""
        for start in range(0, len(paths), _BATCH):
            await self.require_storage()
            await self._save(
                [], await self.mount_points.removed_among(paths[start : start + _BATCH])
            )

    async def skip(self, entry: FileEntry, target: Target, reason: str, *, unread: bool) -> None:
        """Stop serving a file in which a retrieve has found a fault that indexing did not."""
        await self._save([ReadResult(entry, target, reason, unread, overrules=True)], [])

    async def require_storage(self) -> None:
        """Raise if the storage is unmounted. An empty mount point is not an emptied archive."""
        try:
            identity, is_empty = await self._storage.probe()
        except ResourceExhausted:
            raise
        except Unavailable:
            self._on_change()
            raise
        if is_empty:
            if await self._db.read(index.mounted) not in (None, identity):
                self._on_change()
                raise Unavailable(
                    f"The archive's {self._storage.kind} has been replaced by an empty one. "
                    "Check that it is mounted."
                )
        elif identity != self._mount:
            await self._db.write(index.note_mount, identity)
            self._mount = identity

    def forget_mount(self) -> None:
        """Have the next check record the mount again, as a new index needs."""
        self._mount = None

    def _compare(self, db: Connection, pages: list[ScanPage], lookup: Lookup) -> ChangeSet:
        found = ChangeSet()
        new: list[FileEntry] = []
        for page in pages:
            listed = {entry.path: entry for entry in page.entries}
            for known in index.entries_in(db, page):
                entry = listed.pop(known.path, None)
                if not entry:
                    found.gone.append(known.path)
                elif known.stat == entry.stat != UNKNOWN_STAT:
                    found.same += 1
                elif known.stat == UNKNOWN_STAT:
                    found.unread.append(entry)
                elif entry.path != page.scan_path.path and known.has_same_content(entry):
                    found.ctime_only.append(entry)
                else:
                    found.changed.append(entry)
            new += listed.values()
        moved = self._follow_moves(db, new, lookup)
        found.changed += [entry for entry in new if entry.path not in moved]
        found.same += len(moved)
        return found

    def _follow_moves(self, db: Connection, new: list[FileEntry], lookup: Lookup) -> set[bytes]:
        """Give indexed files the paths at which they have turned up, and return those paths."""
        moves = {old: entry for entry in new if (old := index.former_path(db, entry))}
        now = lookup([*moves, *(entry.path for entry in moves.values())])
        sure = {e.path: old for old, e in moves.items() if old not in now and now.get(e.path) == e}
        updates.move(db, [(old, path) for path, old in sure.items()])
        return set(sure)

    async def _read_batch(self, entries: list[FileEntry]) -> None:
        sources = await open_in_thread(self._open, entries)
        waiting = zip(entries, sources, strict=True)
        results: list[ReadResult] = []

        async def save() -> None:
            ready, results[:] = results[:], []
            await self._save(ready, [])

        async def read() -> None:
            for entry, source in waiting:
                results.append(await index_file(entry, source, self._storage, self._templates))
                self.seen += 1
                if sum(len(found.description) for found in results) > _UNSAVED_BYTES:
                    await save()

        readers = (read() for _ in range(min(self._storage.readers, len(entries))))
        try:
            failures = await asyncio.gather(*readers, return_exceptions=True)
        finally:
            discard(sources)
        await save()
        for failure in filter(None, failures):
            raise failure

    def _open(self, entry: FileEntry) -> SharedSource:
        if not entry.skip_reason:
            with suppress(Unavailable):  # The first read raises it again.
                return self._storage.open(entry)
        return self._storage.open(entry, lazy=True)

    async def _save(self, results: list[ReadResult], gone: list[bytes]) -> None:
        paths = gone + [found.entry.path for found in results]
        async with self._saving:
            lookup = await self._storage.prepare_lookup(paths)
            if await self._db.write(self._write, results, paths, lookup):
                self._on_change()

    def _write(
        self, db: Connection, results: list[ReadResult], paths: list[bytes], lookup: Lookup
    ) -> bool:
        """Record the results that still hold, remove the paths that have gone, and say if any."""
        now, current = lookup(paths), []
        for found in results:
            entry = now.get(found.entry.path)
            if entry == found.entry and found.skip_reason != BEING_WRITTEN:
                current.append(found)
            elif not entry and found.entry.stat == UNKNOWN_STAT:
                current.append(found)  # A directory that can be listed by now has yet to be.
            elif entry:
                known = index.entry_at(db, entry.path)
                if not known or not known.has_same_content(entry):
                    current.append(_changed_during_read(found, entry))
        return updates.update(db, current, [path for path in paths if path not in now])


def _changed_during_read(found: ReadResult, now: FileEntry) -> ReadResult:
    """Return what to record of a file that changed while it was read, so that it is read again."""
    is_in_place = now.inode == found.entry.inode and not now.etag  # An object appears whole.
    if is_in_place and not now.has_same_content(found.entry):
        # It is unfinished. A log that grows for ever must not make every answer incomplete.
        return ReadResult(found.entry, found.target, BEING_WRITTEN)
    return ReadResult(now, found.target, BEING_WRITTEN, unread=True)
