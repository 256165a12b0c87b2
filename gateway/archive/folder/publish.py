"""Puts an uploaded instance into the folder: whole or not at all, and never over another file."""

import asyncio
import os
import re
import secrets
import time
from contextlib import suppress

import aiofiles
import aiofiles.os

from gateway.archive.folder.tree import UPLOAD_PREFIX, Tree
from gateway.archive.instance import Instance
from gateway.archive.source import CHUNK, chunks_of
from gateway.dicom.layout import Target
from gateway.dicom.reader import read_up_to

_STRICT_UID = re.compile(r"[0-9]+(\.[0-9]+)*")
_ABANDONED_SECONDS = 60


def path_for(target: Target) -> bytes | None:
    """A name made of nothing but digits and dots, or None."""
    if not all(len(uid) <= 64 and _STRICT_UID.fullmatch(uid) for uid in target):
        return None
    return os.fsencode(os.path.join(*target) + ".dcm")


async def publish(tree: Tree, path: bytes, instance: Instance) -> bool:
    """Returns False if the name is taken. The bytes are on disk before the name is."""
    partial = tree.absolute(UPLOAD_PREFIX + secrets.token_hex(8).encode())
    try:
        async with aiofiles.open(partial, "xb") as file:
            async for chunk in chunks_of(instance.source):
                await file.write(chunk)
            await file.flush()
            await asyncio.to_thread(os.fsync, file.fileno())
        return await asyncio.to_thread(_name, tree, partial, path)
    finally:
        with suppress(FileNotFoundError):
            await aiofiles.os.remove(partial)


def _name(tree: Tree, partial: bytes, path: bytes) -> bool:
    final = tree.absolute(path)
    series = os.path.dirname(final)
    if os.path.realpath(series) != series:
        return False  # A link is in the way, and may lead anywhere.
    os.makedirs(series, exist_ok=True)
    try:
        os.link(partial, final)  # Unlike a rename, this never replaces.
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


async def same_data_set(one: Instance, other: Instance) -> bool:
    """File Meta names whoever wrote the file last, so it doesn't count."""
    if one.layout.syntax != other.layout.syntax:
        return False
    first, second = one.layout.header.start, other.layout.header.start
    async for chunk in chunks_of(one.data, first):
        if chunk != await read_up_to(other.data, second, len(chunk)):
            return False
        second += len(chunk)
    return not await other.data.read(second, CHUNK)
