"""Puts an uploaded instance into the folder: whole or not at all, and never over another file."""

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
from gateway.archive.folder import index
from gateway.archive.folder.indexer import Indexer
from gateway.archive.folder.reading import require_indexable
from gateway.archive.folder.tree import UPLOAD_PREFIX, Tree
from gateway.archive.instance import Instance
from gateway.dicom.layout import Target
from gateway.dicom.reader import read_up_to
from gateway.errors import NotFound, TooLarge
from gateway.io.source import CHUNK, Changed, chunks_of, disk_fault

_STRICT_UID = re.compile(r"[0-9]+(\.[0-9]+)*")
_ABANDONED_SECONDS = 60
_DUPLICATE, _INVALID_UID, _UNREADABLE = 0x0111, 0x0117, 0xC000


class Publisher:
    def __init__(
        self,
        tree: Tree,
        db: Database,
        indexer: Indexer,
        open_instance: Callable[[Target], AbstractAsyncContextManager[Instance]],
    ) -> None:
        self._tree = tree
        self._db = db
        self._indexer = indexer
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
            # The index may not yet know that a file under this UID has changed or gone.
            owners = partial(index.owners, instance=target.instance)
            if paths := await self._db.read(owners):
                await self._indexer.sync(paths)
            if not await self._db.read(owners):
                try:
                    published = await _publish(self._tree, path, instance)
                except OSError as error:
                    raise disk_fault(error) from error
                await self._indexer.sync([path])
                if published and not await self._db.read(owners):
                    raise Changed  # It is safe, but success would promise that it can be had.
                if published:
                    return StoreStatus()
        with suppress(NotFound):
            async with self._open_instance(target) as stored:
                if await _same_data_set(instance, stored):
                    return StoreStatus()
        return StoreStatus(_DUPLICATE, "Other bytes are stored under its UID. Give it a new one.")


def _path_for(target: Target) -> bytes | None:
    """A name made of nothing but digits and dots, or None."""
    if not all(len(uid) <= 64 and _STRICT_UID.fullmatch(uid) for uid in target):
        return None
    return os.fsencode(os.path.join(*target) + ".dcm")


async def _publish(tree: Tree, path: bytes, instance: Instance) -> bool:
    """Returns False if the name is taken. The bytes are on disk before the name is."""
    draft = tree.absolute(UPLOAD_PREFIX + secrets.token_hex(8).encode())
    try:
        async with aiofiles.open(draft, "xb") as file:
            async for chunk in chunks_of(instance.source):
                await file.write(chunk)
            await file.flush()
            await asyncio.to_thread(os.fsync, file.fileno())
        return await asyncio.to_thread(_name, tree, draft, path)
    finally:
        with suppress(FileNotFoundError):
            await aiofiles.os.remove(draft)


def _name(tree: Tree, draft: bytes, path: bytes) -> bool:
    final = tree.absolute(path)
    series = os.path.dirname(final)
    if os.path.realpath(series) != series:
        return False  # A link is in the way, and may lead anywhere.
    os.makedirs(series, exist_ok=True)
    try:
        os.link(draft, final)  # Unlike a rename, this never replaces.
    except FileExistsError:
        return False
    if os.name == "posix":
        for folder in (series, os.path.dirname(series), tree.root):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
    return True


def remove_abandoned(tree: Tree) -> None:
    """Remove what a crash left. A live upload, perhaps another replica's, is always recent."""
    with suppress(OSError), os.scandir(tree.root) as entries:
        for entry in entries:
            ours = entry.name.startswith(UPLOAD_PREFIX)
            if ours and time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS:
                os.unlink(entry.path)


async def _same_data_set(one: Instance, other: Instance) -> bool:
    """File Meta names whoever wrote the file last, so it doesn't count."""
    if one.layout.syntax != other.layout.syntax:
        return False
    first, second = one.layout.header.start, other.layout.header.start
    async for chunk in chunks_of(one.data, first):
        if chunk != await read_up_to(other.data, second, len(chunk)):
            return False
        second += len(chunk)
    return not await other.data.read(second, CHUNK)
