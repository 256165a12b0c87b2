"""Atomic stores: an upload appears in the folder whole, and never replaces another file."""

import asyncio
import os
import re
import secrets
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from weakref import WeakValueDictionary

import aiofiles
import aiofiles.os

from gateway.archive.base import StoreStatus
from gateway.archive.database import Database
from gateway.archive.folder.tree import UPLOAD_PREFIX, FolderStorage
from gateway.archive.indexed import index, omissions
from gateway.archive.indexed.entries import UNKNOWN_STAT, ScanPath
from gateway.archive.indexed.indexer import Indexer
from gateway.archive.indexed.reading import require_indexable
from gateway.archive.indexed.scheduler import ScanScheduler
from gateway.archive.instance import Instance
from gateway.dicom.layout import Target
from gateway.dicom.reader import read_up_to
from gateway.errors import NotFound, TooLarge
from gateway.io.source import CHUNK, Changed, chunks_of, disk_fault

_STRICT_UID = re.compile(r"[0-9]+(\.[0-9]+)*")
_ABANDONED_SECONDS = 60
_ATTEMPTS = 3
_DUPLICATE, _INVALID_UID, _UNREADABLE = 0x0111, 0x0117, 0xC000


class StoreService:
    """The writer of uploads into the folder.

    It stores one upload at a time for each SOP Instance UID. Between replicas, the first hard link
    wins. Success means that the file is synced and indexed.
    """

    def __init__(
        self,
        storage: FolderStorage,
        db: Database,
        indexer: Indexer,
        scheduler: ScanScheduler,
        open_instance: Callable[[Target], AbstractAsyncContextManager[Instance]],
    ) -> None:
        self._storage = storage
        self._db = db
        self._indexer = indexer
        self._scheduler = scheduler
        self._open_instance = open_instance
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def store(self, instance: Instance) -> StoreStatus:
        target = instance.layout.target
        if not (path := _path_for(target)):
            return StoreStatus(_INVALID_UID, "Its UIDs must be digits and dots, 64 at most.")
        try:
            await require_indexable(instance, self._indexer.rules)
        except TooLarge as error:
            return StoreStatus(_UNREADABLE, str(error))
        async with self._locks.setdefault(target.instance, asyncio.Lock()):
            if not await self._is_stored(target):
                try:
                    published = await _publish(self._storage, path, instance)
                except OSError as error:
                    raise disk_fault(error) from error
                await self._index(path)
                if published and not await self._owners(target):
                    raise Changed  # The file is on disk, but can't be retrieved yet.
                if published:
                    return StoreStatus()
        with suppress(NotFound):
            async with self._open_instance(target) as stored:
                if await _same_data_set(instance, stored):
                    return StoreStatus()
        return StoreStatus(_DUPLICATE, "Other bytes are stored under its UID. Give it a new one.")

    async def _owners(self, target: Target) -> list[bytes]:
        return await self._db.read(partial(index.owners, instance=target.instance))

    async def _is_stored(self, target: Target) -> bool:
        """Return whether a file has the SOP Instance UID, after checking the index's answer."""
        if paths := await self._owners(target):
            await self._indexer.refresh(map(ScanPath, paths))
            if await self._owners(target):
                return True
        is_missing = partial(omissions.is_missing, target=target)
        if not await self._db.read(is_missing):
            return False
        await self._scheduler.search_for_missing()
        if await self._db.read(is_missing):
            raise Changed
        return bool(await self._owners(target))

    async def _index(self, path: bytes) -> None:
        """Index a stored file, and try again if another replica unlinks its temporary name."""
        for _ in range(_ATTEMPTS):
            await self._indexer.refresh([ScanPath(path)])
            entry = await self._db.read(partial(index.entry_at, path=path))
            if not entry or entry.stat != UNKNOWN_STAT:
                return
        raise Changed


def _path_for(target: Target) -> bytes | None:
    """Return an instance's path, or None unless its UIDs hold only digits and dots."""
    if not all(len(uid) <= 64 and _STRICT_UID.fullmatch(uid) for uid in target):
        return None
    return f"{'/'.join(target)}.dcm".encode()


async def _publish(storage: FolderStorage, path: bytes, instance: Instance) -> bool:
    """Write and sync a temporary file, and link it to `path`. Return False if that is taken."""
    temporary = storage.absolute(UPLOAD_PREFIX + secrets.token_hex(8).encode())
    try:
        async with aiofiles.open(temporary, "xb") as file:
            async for chunk in chunks_of(instance.source):
                await file.write(chunk)
            await file.flush()
            await asyncio.to_thread(os.fsync, file.fileno())
        return await asyncio.to_thread(_link, storage, temporary, path)
    finally:
        with suppress(FileNotFoundError):
            await aiofiles.os.remove(temporary)


def _link(storage: FolderStorage, temporary: bytes, path: bytes) -> bool:
    final = storage.absolute(path)
    series = os.path.dirname(final)
    if os.path.realpath(series) != series:
        return False  # A link is in the way, and may lead anywhere.
    os.makedirs(series, exist_ok=True)
    try:
        os.link(temporary, final)  # Unlike a rename, this never replaces.
    except FileExistsError:
        return False
    if os.name == "posix":
        for folder in (series, os.path.dirname(series), storage.root):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
    return True


def remove_abandoned(storage: FolderStorage) -> None:
    """Remove temporary files that a crash left. A recent one may be another replica's upload."""
    with suppress(OSError), os.scandir(storage.root) as entries:
        for entry in entries:
            ours = entry.name.startswith(UPLOAD_PREFIX)
            if ours and time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS:
                os.unlink(entry.path)


async def _same_data_set(one: Instance, other: Instance) -> bool:
    """Return whether two instances have equal bytes after File Meta, which names their writer."""
    if one.layout.syntax != other.layout.syntax:
        return False
    first, second = one.layout.header.start, other.layout.header.start
    async for chunk in chunks_of(one.data, first):
        if chunk != await read_up_to(other.data, second, len(chunk)):
            return False
        second += len(chunk)
    return not await other.data.read(second, CHUNK)
