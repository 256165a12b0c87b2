"""The folder that `pull` writes to. A file has its name only once it is whole and on the disk."""

import asyncio
import os
import re
import shutil
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable
from contextlib import aclosing, asynccontextmanager
from hashlib import blake2b
from itertools import count
from pathlib import Path, PurePosixPath

import aiofiles
import filelock

from gateway.dicom.describe.layout import Target
from gateway.dicom.parse.reader import Chunk
from gateway.errors import SetupError
from gateway.io.source import CHUNK

_VALID_UID = re.compile(r"(?=.{1,64}\Z)[0-9]+(\.[0-9]+)*")
_PULLED = re.compile(r"(?:(?:[0-9.]+|x[0-9a-f]{32})/){2}.+")
_UNFINISHED = ".unfinished"
_DEIDENTIFICATION = PurePosixPath("deidentification.txt")


def path_of(instance: Target, suffix: str) -> PurePosixPath:
    """Return an instance's path in the folder. A UID that isn't digits and dots is hashed."""
    study, series, stem = (
        uid
        if _VALID_UID.fullmatch(uid)
        else f"x{blake2b(uid.encode(), digest_size=16).hexdigest()}"
        for uid in instance
    )
    return PurePosixPath(study, series, stem + suffix)


class Destination:
    """A folder of pulled files. Only one run writes to it at a time, inside `opened`."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._unfinished = root / _UNFINISHED
        self._numbers = count()

    async def holding(self, instances: Iterable[Target], suffix: str) -> set[Target]:
        """Return those of the instances that are in the folder."""
        return await asyncio.to_thread(
            lambda: {each for each in instances if (self._root / path_of(each, suffix)).is_file()}
        )

    async def require_made_under(self, deidentification: str | None) -> None:
        """Raise if the folder has files from another view than this fingerprint's, or from none."""
        if await asyncio.to_thread(self._holds_other, _line(deidentification)):
            raise SetupError(
                f"The files in {self._root} were pulled under other de-identification: its key, "
                "settings or rules have changed, or it was turned on or off. They may hold what "
                "would now be removed. Give --to an empty folder, or go back to the old settings."
            )

    async def claim(self, deidentification: str | None) -> None:
        """Check and record the fingerprint of the view, if any, before any of its files is kept."""
        await self.require_made_under(deidentification)

        async def content() -> AsyncGenerator[Chunk, None]:
            yield _line(deidentification)

        if deidentification:
            await self.write(_DEIDENTIFICATION, content())
        else:
            await asyncio.to_thread((self._root / _DEIDENTIFICATION).unlink, missing_ok=True)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Lock the folder, and remove unfinished files, such as those of a run that was killed."""
        lock = filelock.FileLock(self._unfinished / "lock", blocking=False, thread_local=False)
        try:
            await asyncio.to_thread(self._prepare, lock)
            try:
                yield
            finally:
                await asyncio.to_thread(self._clean_up, lock)
        except filelock.Timeout:
            raise SetupError(f"Another pull is writing to {self._root}. Wait for it.") from None
        except OSError as error:
            raise SetupError(f"Can't write to {self._root}: {error.strerror}.") from None

    @asynccontextmanager
    async def draft(self, chunks: AsyncIterable[Chunk]) -> AsyncIterator[Path]:
        """Write a file without a name, which is removed unless the block calls `keep`."""
        path = self._unfinished / f"{next(self._numbers)}.part"
        try:
            async with aiofiles.open(path, "xb") as file:
                held = bytearray()
                async for chunk in chunks:
                    held += chunk
                    if len(held) >= 4 * CHUNK:
                        await file.write(held)
                        held = bytearray()
                await file.write(held)
            yield path
        finally:
            await asyncio.to_thread(path.unlink, missing_ok=True)

    async def keep(self, draft: Path, path: PurePosixPath) -> None:
        await asyncio.to_thread(_move, draft, self._root / path)

    async def write(self, path: PurePosixPath, chunks: AsyncGenerator[Chunk, None]) -> None:
        async with aclosing(chunks), self.draft(chunks) as draft:
            await self.keep(draft, path)

    def _holds_other(self, line: bytes) -> bool:
        try:
            recorded = (self._root / _DEIDENTIFICATION).read_bytes()
        except FileNotFoundError:
            recorded = b""
        except OSError as error:
            raise SetupError(f"Can't read {error.filename}: {error.strerror}.") from None
        paths = (path.relative_to(self._root).as_posix() for path in self._root.glob("*/*/*"))
        return recorded.strip() != line.strip() and any(map(_PULLED.fullmatch, paths))

    def _prepare(self, lock: filelock.BaseFileLock) -> None:
        self._unfinished.mkdir(parents=True, exist_ok=True)
        lock.acquire()
        for path in self._unfinished.glob("*.part"):
            path.unlink()

    def _clean_up(self, lock: filelock.BaseFileLock) -> None:
        shutil.rmtree(self._unfinished, ignore_errors=True)
        lock.release()


def _line(fingerprint: str | None) -> bytes:
    return f"{fingerprint or ''}\n".encode(errors="replace")


def _move(draft: Path, path: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())  # Else a power cut could leave an empty file under the name.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft.replace(path)
