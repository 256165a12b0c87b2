"""Atomic stores: an upload appears in the folder whole, and never replaces another file."""

import asyncio
import os
import secrets
import time
from contextlib import suppress
from functools import partial

from gateway.archive.files.folder.tree import UPLOAD_PREFIX, FileTree
from gateway.io.file_handle import FileHandle
from gateway.io.source import Source, chunks_of

_ABANDONED_SECONDS = 60
_CREATING = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)


async def publish(tree: FileTree, path: bytes, source: Source) -> bool:
    """Write and sync a temporary file, and link it to `path`. Return False if that is taken."""
    temporary = tree.absolute(UPLOAD_PREFIX + secrets.token_hex(8).encode())
    file, size = FileHandle(partial(os.open, temporary, _CREATING, 0o666)), 0
    try:
        async for chunk in chunks_of(source):
            await asyncio.to_thread(file.write, size, chunk)
            size += len(chunk)
        return await asyncio.to_thread(_link, tree, file, temporary, path)
    finally:
        # On a network mount, even closing may block.
        await asyncio.shield(asyncio.to_thread(_remove, file, temporary))


def _remove(file: FileHandle, temporary: bytes) -> None:
    file.close()
    with suppress(OSError):  # `remove_abandoned` tries again.
        os.unlink(temporary)


def _link(tree: FileTree, file: FileHandle, temporary: bytes, path: bytes) -> bool:
    with file.descriptor() as descriptor:
        os.fsync(descriptor)
    file.close()
    final = tree.absolute(path)
    series = os.path.dirname(final)
    if os.path.realpath(series) != series:
        return False  # A link is in the way, and may lead anywhere.
    os.makedirs(series, exist_ok=True)
    try:
        os.link(temporary, final)  # Unlike a rename, this never replaces.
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


def remove_abandoned(tree: FileTree) -> None:
    """Remove temporary files that a crash left. A recent one may be another replica's upload."""
    with suppress(OSError), os.scandir(tree.root) as entries:
        for entry in entries:
            ours = entry.name.startswith(UPLOAD_PREFIX)
            if ours and time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS:
                os.unlink(entry.path)
