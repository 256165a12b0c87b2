"""Takes the cache's new entries to the disk, behind the requests that read them."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from sqlite3 import Connection

from gateway import limits
from gateway.archive.pacs.cache import index
from gateway.archive.pacs.cache.disk import CacheDisk
from gateway.archive.pacs.cache.entries import CacheEntry, EntryState, EntryTable
from gateway.archive.pacs.cache.index import CacheRow
from gateway.archive.pacs.cache.received import ReceivedInstance
from gateway.dicom.describe.layout import Target
from gateway.errors import GatewayError
from gateway.io.growing import GrowingSource
from gateway.io.notifier import Notifier
from gateway.io.source import FileStat
from gateway.io.tasks import Supervisor

UNWRITTEN_BYTES = 12 * limits.MIB
"""How far all retrieves together may be ahead of the disk."""
_BATCH_BYTES, _BATCH_SECONDS = 2 * limits.MIB, 0.02
"""Small instances are written together, once there is this much or the first is this old."""
_INDEX_SECONDS = 0.1  # so that a fast retrieve shares each transaction among many instances
_KEPT_OPEN = 64
"""The most instances to keep open for their readers, which saves each a switch of threads."""


class CacheWriter:
    """Moves each entry through its states: from memory to a file, and then into the index.

    One task writes files, and another writes the index, so that neither waits for the other.
    """

    def __init__(self, entries: EntryTable, disk: CacheDisk, size: int) -> None:
        self.is_failing = False
        """Whether the disk refused the latest files."""
        self.forgotten: list[Target] = []
        """The instances that have been stored anew, whose old rows the index may still have."""
        self._entries = entries
        self._disk = disk
        self._size = size
        self._trash: list[str] = []
        self._uses: dict[Target, float] = {}
        self._queued, self._written = Notifier(), Notifier()
        self._outdated = asyncio.Event()
        self._indexing = asyncio.Lock()

    @asynccontextmanager
    async def running(self, tasks: Supervisor) -> AsyncIterator[None]:
        tasks.start_service(self._keep_writing(), "writer of the cache's files")
        tasks.start_service(self._keep_indexing(), "writer of the cache's index")
        try:
            yield
        finally:
            while self._has_files_to_write() and not tasks.problem:
                await self._written.wait_at_most(_BATCH_SECONDS)
            await self._write_index()

    def add(self, instance: ReceivedInstance) -> None:
        """Make an instance the copy that its entry holds."""
        entry = self._entries.pin(instance.layout.target, 1)
        if entry.file:
            self.remove_later(entry.file)
        entry.file = instance.file
        self._entries.move(entry, EntryState.ARRIVING, instance)
        self._entries.pin(entry.target, -1)
        if instance.description:
            self.complete(entry, instance)

    def complete(self, entry: CacheEntry, instance: ReceivedInstance) -> None:
        """Queue an entry's instance for the disk, now that it is whole."""
        if instance.source.written == instance.source.size:
            self._on_written(entry, instance)
            return
        self._entries.move(entry, EntryState.UNWRITTEN, instance)
        if self._entries.count(EntryState.UNWRITTEN) == 1 or self._has_full_batch():
            self._queued.notify_all()
        self.release(entry)

    def release(self, entry: CacheEntry) -> None:
        """Let go of what an entry holds only for its readers, if it has none."""
        if entry.pins:
            return
        state, instance = entry.state, entry.instance
        if state is EntryState.UNINDEXED and instance:
            self._entries.move(entry, state, None, entry.row)
        elif state is EntryState.UNWRITTEN and instance and entry.size > self._size:
            self._on_written(entry, instance)  # Its bytes would not be kept, so none are written.
        elif state in (EntryState.PASSING, EntryState.ON_DISK):
            self.clear(entry)
        if self._disk.totals.bytes > self._disk.room:
            self.wake()

    def clear(self, entry: CacheEntry) -> None:
        """Drop the copy that an entry holds. Whoever is reading it goes on."""
        if entry.file:
            self.remove_later(entry.file)
        entry.file = None
        self._entries.move(entry, EntryState.ON_DISK, None)

    def remove_later(self, file: str) -> None:
        self._trash.append(file)
        if len(self._trash) == 1:
            self._queued.notify_all()

    def note_use(self, target: Target) -> None:
        self._uses[target] = time.time()

    def note_failure(self, error: GatewayError) -> None:
        """Hear of a failure to write an instance, which may mean a full disk."""
        self._disk.note_failure(error)
        self.wake()

    def wake(self) -> None:
        """Have the index written soon, and the cache cut down to its room."""
        self._outdated.set()

    async def drain(self) -> None:
        """Wait until the disk has caught up with the instances that are in memory."""
        while self._entries.bytes[EntryState.UNWRITTEN] > UNWRITTEN_BYTES:
            await self._written.wait()

    async def forget(self, target: Target) -> None:
        """Remove an instance from the index. It stays in `forgotten` until that has worked."""
        self.forgotten.append(target)
        await self._write_index()

    def _has_files_to_write(self) -> bool:
        return bool(self._entries.count(EntryState.UNWRITTEN) or self._trash)

    def _has_full_batch(self) -> bool:
        return self._entries.bytes[EntryState.UNWRITTEN] >= _BATCH_BYTES

    async def _keep_writing(self) -> None:
        while True:
            while not self._has_files_to_write():
                await self._queued.wait()
            if not self._has_full_batch():
                await self._queued.wait_at_most(_BATCH_SECONDS)
            await self._write_files()
            if trash := self._trash[:]:
                await asyncio.to_thread(self._disk.directory.remove, trash)
                del self._trash[: len(trash)]
            self._written.notify_all()

    async def _write_files(self) -> None:
        batch = [(e, e.instance) for e in self._entries.holding(EntryState.UNWRITTEN) if e.instance]
        if not batch:
            return
        failure = await GrowingSource.flush_all([instance.source for _, instance in batch])
        self.is_failing = bool(failure)
        if failure:
            self.note_failure(failure)
        for entry, instance in batch:
            if entry.instance is not instance:
                continue
            if instance.source.written:
                self._on_written(entry, instance)
            elif entry.pins and self._entries.bytes[EntryState.PASSING] < UNWRITTEN_BYTES:
                self._entries.move(entry, EntryState.PASSING, instance)  # It is read from memory.
            else:
                self.clear(entry)

    def _on_written(self, entry: CacheEntry, instance: ReceivedInstance) -> None:
        if not self._size:
            self._entries.move(entry, EntryState.PASSING, instance)
        else:
            assert instance.description
            assert instance.version
            # Of an instance that is larger than the cache, only the description is kept.
            file = instance.file if instance.source.length <= self._size else None
            stat = instance.source.stat() if file else FileStat(instance.source.length, 0, 0)
            row = CacheRow(instance.description, instance.version, file, stat, instance.fetched)
            kept = entry.pins and (not file or self._entries.open_instances <= _KEPT_OPEN)
            self._entries.move(entry, EntryState.UNINDEXED, instance if kept else None, row)
            self.wake()
        self.release(entry)

    async def _keep_indexing(self) -> None:
        while True:
            await self._outdated.wait()
            await asyncio.sleep(_INDEX_SECONDS)
            self._outdated.clear()
            await self._write_index()

    async def _write_index(self) -> None:
        async with self._indexing:
            batch = [(e, e.row) for e in self._entries.holding(EntryState.UNINDEXED) if e.row]
            forgotten, room, is_pinned = self.forgotten[:], self._disk.room, self._entries.is_pinned
            uses, self._uses = self._uses, {}

            def write(db: Connection) -> list[str]:
                names = [name for target in forgotten for name in index.forget(db, target)]
                names += index.add(db, (row for _, row in batch))
                index.touch(db, uses)
                return names + index.evict(db, room, is_pinned)

            if written := await self._disk.change(write):
                del self.forgotten[: len(forgotten)]
            else:
                await self._disk.free_space(is_pinned)
            for entry, row in batch:
                if entry.row is not row or (entry.pins and not written):
                    continue  # It has been replaced, or it waits for its readers and a next try.
                if written and row.file:
                    entry.file = None
                self._entries.move(entry, EntryState.ON_DISK, entry.instance)
                self.release(entry)
