"""The `Archive` of a folder. The files are the truth: the index is checked at each use."""

import asyncio
import os
from array import array
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from pathlib import Path

from gateway.archive.base import Health, Instances, Listing, Matches, Order, StoreStatus, not_found
from gateway.archive.database import Database
from gateway.archive.folder import index, publish
from gateway.archive.folder.finder import Finder
from gateway.archive.folder.index import File
from gateway.archive.folder.indexer import Indexer
from gateway.archive.folder.tree import Tree
from gateway.archive.folder.upkeep import Upkeep
from gateway.archive.instance import Instance, version_of
from gateway.archive.open_files import OpenFileCache
from gateway.archive.search import walk
from gateway.dicom.bulk import BulkRules
from gateway.dicom.layout import FORMAT, Description, Target
from gateway.dicom.query import Query
from gateway.errors import NotFound, SetupError
from gateway.io.source import Changed, FileSource, disk_fault

_PAGE = 256
_ATTEMPTS = 3


class FolderArchive:
    def __init__(
        self, root: Path, state_dir: Path, rules: BulkRules, *, writable: bool = False
    ) -> None:
        self._root = root
        self._writable = writable
        self._tree = Tree(root, state_dir)
        self._db = Database(
            state_dir, "index", index.SCHEMA, f"{FORMAT} {rules} {self._tree.root!r}"
        )
        self._recent = OpenFileCache()
        self._indexer = Indexer(self._tree, self._db, rules, self._recent.clear)
        self._upkeep = Upkeep(self._tree, self._db, self._indexer)
        self._publisher = publish.Publisher(self._tree, self._db, self._indexer, self.instance)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Enough for `scan` and `remarks`."""
        try:
            await asyncio.to_thread(self._tree.identity)
        except OSError as error:
            raise SetupError(
                f"Can't read the folder {self._root}: {error.strerror}. "
                "Name a folder of DICOM files, or a PACS as dicom://AE_TITLE@host:port."
            ) from None
        await self._db.open()
        try:
            yield
        finally:
            self._recent.clear()
            await self._db.close()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self.opened():
            upkeep = asyncio.create_task(self._upkeep.run(self._tidy))
            try:
                yield
            finally:
                upkeep.cancel()
                await asyncio.wait([upkeep])

    async def scan(self) -> None:
        await self._upkeep.scan()

    async def scanned(self) -> None:
        await self._upkeep.scanned.wait()

    @property
    def files_seen(self) -> int:
        """How far the first scan has come."""
        return self._indexer.seen

    async def count_files(self) -> int:
        return await asyncio.to_thread(self._tree.count)

    async def remarks(self) -> AsyncIterator[tuple[str, str]]:
        """Each skipped or repeated file, with the reason."""
        after = b""
        while page := await self._db.read(partial(index.remarks, after=after, count=_PAGE)):
            for path, remark in page:
                yield os.fsdecode(path), remark
            after = page[-1][0]

    def health(self) -> Health:
        problem = self._upkeep.problem
        return Health("folder", not problem, problem, self._upkeep.figures)

    def instance(self, target: Target, *, prefetch: bool = True) -> "_Use":
        return _Use(target, self._recent, self._open)

    @asynccontextmanager
    async def listing(
        self, target: Target, *, metadata_only: bool = False
    ) -> AsyncIterator[Listing]:
        if target.instance:
            async with self.instance(target) as instance:
                yield Listing.of(instance)
            return
        self._upkeep.require_complete()
        ids, version, state = await self._survey(target)
        skipped, _ = await self._db.read(partial(index.problems, target=target))
        warning = (
            f"Damaged or unfinished files were left out: {skipped}. The index command lists them"
        )
        instances = partial(self._instances, ids)
        yield Listing(
            instances=instances,
            known=instances,
            all_known=True,
            validator=version,
            warnings=(warning,) if skipped else (),
            state=state,
        )

    @asynccontextmanager
    async def search(self, query: Query) -> AsyncIterator[Matches]:
        await self._require_complete()
        async with aclosing(
            walk(query, Finder(query, self._db, self.instance).children)
        ) as records:
            yield Matches(records, Order.NEWEST_FIRST)

    async def store(self, instance: Instance) -> StoreStatus:
        await self._require_complete()
        return await self._publisher.store(instance)

    def _tidy(self) -> None:
        if self._writable:
            publish.remove_abandoned(self._tree)

    def _make(self, file: File, description: Description) -> tuple[Instance, FileSource]:
        source = FileSource(self._tree.absolute(file.path), file.stamp)
        return Instance(source, _version(file), description.layout, description, source), source

    async def _open(self, target: Target) -> tuple[Instance, FileSource]:
        for _ in range(_ATTEMPTS):
            found = await self._db.read(lambda db: index.described(db, index.ids(db, target)))
            if not found:
                raise await self._absence(target)
            [(file, description)] = found
            instance, source = self._make(file, description)
            try:
                await asyncio.to_thread(source.open)
            except (Changed, OSError):
                await self._mend(target, [file])
            else:
                self._recent.keep(instance, source, description.weight)
                return instance, source
        raise Changed

    async def _survey(self, target: Target) -> tuple["array[int]", str, bytes]:
        """The ids of a target's files, once all agree with the index; their version and state."""
        for _ in range(_ATTEMPTS):
            ids = await self._db.read(partial(index.ids, target=target))
            if not ids:
                raise await self._absence(target)
            version, state, settled = blake2b(digest_size=8), blake2b(), True
            for start in range(0, len(ids), _PAGE):
                page = ids[start : start + _PAGE]
                files = await self._db.read(partial(index.page, wanted=page))
                if await self._mend(target, files) or len(files) < len(page):
                    settled = False
                version.update(b"".join(file.path + _identity(file) for file in files))
                state.update(array("q", [file.stamp.changed for file in files]))
            if settled:
                return ids, version.hexdigest(), state.digest()
        raise Changed

    async def _mend(self, target: Target, files: list[File]) -> bool:
        """Index again any of a target's files that has changed, and tell whether one had."""
        try:
            now = await asyncio.to_thread(lambda: [self._tree.stamp(file.path) for file in files])
        except OSError as error:
            raise disk_fault(error) from error
        stale = [file.path for file, stamp in zip(files, now, strict=True) if stamp != file.stamp]
        if not stale:
            return False
        members = partial(index.ids, target=target)
        before = len(await self._db.read(members))
        if None not in now:
            await self._indexer.sync(stale)
        if None in now or len(await self._db.read(members)) < before:
            # What has left its path may be under another, which only a whole scan can show.
            await self._require_complete()
            await self._upkeep.catch_up()
        return True

    async def _require_complete(self) -> None:
        self._upkeep.require_complete()
        await self._indexer.require_folder()

    async def _instances(self, ids: Sequence[int]) -> Instances:
        done = 0
        while done < len(ids):
            load = partial(index.described, wanted=ids[done : done + _PAGE])
            for file, description in await self._db.read(load):
                instance, source = self._make(file, description)
                with source:
                    yield instance
                done += 1

    async def _absence(self, target: Target) -> NotFound:
        await self._require_complete()
        skipped, reason = await self._db.read(partial(index.problems, target=target))
        if skipped:
            return NotFound(f"Its file is in the folder, but was skipped. {reason}")
        return not_found()


@dataclass(slots=True)
class _Use:
    """Holds an instance's file open. As a generator, it would add a fifteenth to a tile's time."""

    target: Target
    recent: OpenFileCache
    open: Callable[[Target], Awaitable[tuple[Instance, FileSource]]]
    source: FileSource = field(init=False)

    async def __aenter__(self) -> Instance:
        instance, source = await self.recent.get(self.target) or await self.open(self.target)
        self.source = source.__enter__()
        return instance

    async def __aexit__(self, *_: object) -> None:
        self.source.__exit__()


def _identity(file: File) -> bytes:
    return b"%d %d " % (file.stamp.size, file.stamp.modified)


def _version(file: File) -> str:
    return version_of(_identity(file))
