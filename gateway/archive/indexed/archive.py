"""The `Archive` of a folder. Each retrieve checks the index against the files themselves."""

import asyncio
import os
from array import array
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

from gateway.archive.base import (
    Health,
    Instances,
    Listing,
    Matches,
    SortOrder,
    StoreStatus,
    not_found,
)
from gateway.archive.database import Database
from gateway.archive.folder.tree import FolderStorage
from gateway.archive.indexed import catalog, index, omissions, store
from gateway.archive.indexed.entries import FileEntry, ScanPath
from gateway.archive.indexed.indexer import Indexer
from gateway.archive.indexed.scheduler import ScanScheduler
from gateway.archive.indexed.search import IndexSearch
from gateway.archive.instance import Instance, version_of
from gateway.archive.open_files import OpenFileCache
from gateway.archive.search import walk
from gateway.dicom.bulk import BulkRules
from gateway.dicom.layout import FORMAT, Description, Target
from gateway.dicom.query import Query
from gateway.errors import GatewayError, NotFound, SetupError
from gateway.io.source import Changed, FileSource, disk_fault

_PAGE = 256
_ATTEMPTS = 4
_CHANGING = "Files are being added, changed or moved, and it may be among them. Ask again."


class _Snapshot(NamedTuple):
    """What the index holds and lacks of a target, at one moment."""

    ids: "array[int]"
    omissions: omissions.Omissions
    has_several_patients: bool

    @classmethod
    def read(cls, db: Connection, target: Target) -> "_Snapshot":
        several = catalog.has_several_patients(db, target.study)
        return cls(index.ids(db, target), omissions.of_target(db, target), several)

    @property
    def warnings(self) -> list[str]:
        return self.omissions.warnings + [omissions.SEVERAL_PATIENTS] * self.has_several_patients


class FolderArchive:
    """The archive of the files below a root directory.

    An answer is whole, or has a warning, or is refused. No file is sent unless its size and times
    are those in the index. Only the `Indexer` writes the rows of files.
    """

    def __init__(
        self, root: Path, state_dir: Path, rules: BulkRules, *, writable: bool = False
    ) -> None:
        self._root = root
        self._writable = writable
        self._storage = FolderStorage(root, state_dir)
        self._db = Database(
            state_dir, "index", index.SCHEMA, f"{FORMAT} {rules} {self._storage.root!r}"
        )
        self._open_files = OpenFileCache()
        self._indexer = Indexer(self._storage, self._db, rules, self._index_changed)
        self._scheduler = ScanScheduler(self._storage, self._db, self._indexer)
        self._store_service = store.StoreService(
            self._storage, self._db, self._indexer, self._scheduler, self.instance
        )

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Open the index without following the folder, for `scan` and `skipped_files`."""
        try:
            await asyncio.to_thread(self._storage.identity)
        except OSError as error:
            raise SetupError(
                f"Can't read the folder {self._root}: {error.strerror}. "
                "Name a folder of DICOM files, or a PACS as dicom://AE_TITLE@host:port."
            ) from None
        await self._db.open()
        try:
            yield
        finally:
            self._open_files.clear()
            await self._db.close()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self.opened():
            scheduler = asyncio.create_task(self._scheduler.run(self._remove_abandoned_uploads))
            try:
                yield
            finally:
                scheduler.cancel()
                await asyncio.wait([scheduler])

    async def scan(self) -> None:
        await self._scheduler.scan()

    async def scanned(self) -> None:
        await self._scheduler.scanned.wait()

    @property
    def files_seen(self) -> int:
        """The number of files that scans have dealt with, for a progress bar."""
        return self._indexer.seen

    async def count_files(self) -> int:
        return await asyncio.to_thread(self._storage.count)

    async def skipped_files(self) -> AsyncIterator[tuple[str, str]]:
        """Yield each file that is skipped, repeated or in conflict, with the reason."""
        after = b""
        while page := await self._db.read(partial(index.skipped_files, after=after, count=_PAGE)):
            for path, reason in page:
                yield os.fsdecode(path), reason
            after = page[-1][0]

    def health(self) -> Health:
        problem = self._scheduler.problem
        return Health("folder", not problem, problem, self._scheduler.metrics)

    def instance(self, target: Target, *, prefetch: bool = True) -> "_InstanceLease":
        return _InstanceLease(target, self._open_files, self._open)

    @asynccontextmanager
    async def listing(
        self, target: Target, *, metadata_only: bool = False
    ) -> AsyncIterator[Listing]:
        if target.instance:
            async with self.instance(target) as instance:
                yield Listing.of(instance)
            return
        self._scheduler.require_ready()
        is_current = await self._scheduler.catch_up()
        snapshot, version, state = await self._verified_snapshot(target)
        self._scheduler.require_ready()  # The index may have been emptied for a rebuild.
        warnings = snapshot.warnings if is_current else [omissions.CHANGING, *snapshot.warnings]
        instances = partial(self._instances, snapshot.ids)
        yield Listing(
            instances=instances,
            known=instances,
            all_known=True,
            validator=version,
            warnings=tuple(dict.fromkeys(warnings)),
            state=state,
        )

    @asynccontextmanager
    async def search(self, query: Query) -> AsyncIterator[Matches]:
        await self._require_ready()
        search = IndexSearch(query, self._db, self.instance, self._scheduler.require_ready)
        if not await self._scheduler.catch_up():
            search.warn(omissions.CHANGING)
        async with aclosing(walk(query, search.children)) as records:
            yield Matches(records, SortOrder.NEWEST_FIRST, search.warnings)

    async def store(self, instance: Instance) -> StoreStatus:
        await self._require_ready()
        return await self._store_service.store(instance)

    def _index_changed(self) -> None:
        self._open_files.clear()
        self._scheduler.wake()

    def _remove_abandoned_uploads(self) -> None:
        if self._writable:
            store.remove_abandoned(self._storage)

    def _instance_of(
        self, file: FileEntry, description: Description
    ) -> tuple[Instance, FileSource]:
        source = self._storage.source(file)
        return Instance(source, _version(file), description.layout, description, source), source

    async def _open(self, target: Target) -> tuple[Instance, FileSource]:
        for _ in range(_ATTEMPTS):
            found = await self._db.read(lambda db: index.described(db, index.ids(db, target)))
            if not found:
                await self._await_files(target)
                continue
            [(file, description)] = found
            instance, source = self._instance_of(file, description)
            try:
                await asyncio.to_thread(source.open)
            except (Changed, OSError) as error:
                if not await self._refresh([file]) and isinstance(error, OSError):
                    raise disk_fault(error) from error
            else:
                self._open_files.keep(instance, source, description.weight)
                return instance, source
        raise omissions.IndexIncomplete(_CHANGING)

    async def _verified_snapshot(self, target: Target) -> tuple[_Snapshot, str, bytes]:
        """Return a snapshot whose files all agree with the index, and its version and state."""
        has_searched = False
        for _ in range(_ATTEMPTS):
            snapshot = await self._db.read(partial(_Snapshot.read, target=target))
            if not snapshot.ids:
                await self._await_files(target)
                continue
            if snapshot.omissions.missing and not has_searched:
                has_searched = True
                await self._scheduler.search_for_missing()
                snapshot = await self._db.read(partial(_Snapshot.read, target=target))
            version, state, agrees = blake2b(digest_size=8), blake2b(), bool(snapshot.ids)
            for start in range(0, len(snapshot.ids), _PAGE):
                page = snapshot.ids[start : start + _PAGE]
                files = await self._db.read(partial(index.entries_by_id, wanted=page))
                if await self._refresh(files) or len(files) < len(page):
                    agrees = False
                version.update(b"".join(file.path + _identity(file) for file in files))
                state.update(array("q", [file.stat.changed for file in files]))
            if agrees:
                return snapshot, version.hexdigest(), state.digest()
        raise omissions.IndexIncomplete(_CHANGING)

    async def _refresh(self, files: list[FileEntry]) -> bool:
        """Index again any of these files that has changed, and return whether one had."""
        try:
            now = await asyncio.to_thread(lambda: [self._storage.stat(f.path) for f in files])
        except OSError as error:
            raise disk_fault(error) from error
        stale = [file.path for file, stat in zip(files, now, strict=True) if stat != file.stat]
        if None in now:
            await self._indexer.require_storage()
            await self._scheduler.search_for_missing()  # A file found elsewhere keeps its row.
        if stale:
            await self._indexer.refresh(map(ScanPath, stale))
        return bool(stale)

    async def _await_files(self, target: Target) -> None:
        """Return if files of a target that had none have turned up. Otherwise, raise why not."""
        await self._require_ready()
        is_current = await self._scheduler.catch_up(patiently=True)
        snapshot = await self._db.read(partial(_Snapshot.read, target=target))
        if not snapshot.ids and snapshot.omissions.missing:
            await self._scheduler.search_for_missing()
            snapshot = await self._db.read(partial(_Snapshot.read, target=target))
        self._scheduler.require_ready()
        if not snapshot.ids:
            raise _error_for_absent(snapshot.omissions, is_current=is_current)

    async def _require_ready(self) -> None:
        self._scheduler.require_ready()
        await self._indexer.require_storage()

    async def _instances(self, ids: Sequence[int]) -> Instances:
        done = 0
        while done < len(ids):
            load = partial(index.described, wanted=ids[done : done + _PAGE])
            for file, description in await self._db.read(load):
                instance, source = self._instance_of(file, description)
                with source:
                    yield instance
                done += 1


@dataclass(slots=True)
class _InstanceLease:
    """A context manager that holds an instance's file open. It is entered once."""

    # This is a class because `asynccontextmanager` adds 7% to the time of a request for a tile.

    target: Target
    open_files: OpenFileCache
    open: Callable[[Target], Awaitable[tuple[Instance, FileSource]]]
    source: FileSource = field(init=False)

    async def __aenter__(self) -> Instance:
        instance, source = await self.open_files.get(self.target) or await self.open(self.target)
        self.source = source.__enter__()
        return instance

    async def __aexit__(self, *_: object) -> None:
        self.source.__exit__()


def _error_for_absent(lacking: omissions.Omissions, *, is_current: bool) -> GatewayError:
    """Return the error for a target of which no file is served."""
    if lacking.unreadable:
        return omissions.IndexIncomplete(
            f"A file that may hold it can't be read now. {lacking.unreadable} "
            "To list such files, run the index command as the gateway's user."
        )
    if lacking.missing or not is_current:
        return omissions.IndexIncomplete(_CHANGING)
    if lacking.skipped:
        return NotFound(f"Its file is in the folder, but was skipped. {lacking.reason}")
    return not_found()


def _identity(file: FileEntry) -> bytes:
    return b"%d %d " % (file.stat.size, file.stat.modified)


def _version(file: FileEntry) -> str:
    return version_of(_identity(file))
