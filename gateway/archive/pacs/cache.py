"""Every instance from the PACS passes through here, even if there is no room to keep it.

A copy is first an `Arrival`, then unsaved for a moment, and then a row in the ledger. A pin on
its UIDs keeps it, whatever the cache's size, until the requests that want it have read it.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Collection
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from sqlite3 import Connection

from gateway import limits
from gateway.archive.instance import Instance
from gateway.archive.open_files import OpenFileCache
from gateway.archive.pacs import ledger
from gateway.archive.pacs.arrival import Arrival
from gateway.archive.pacs.ledger import Copy
from gateway.archive.pacs.store import Store
from gateway.config import pacs
from gateway.dicom.layout import Description, Target
from gateway.io.growing import GrowingSource
from gateway.io.source import Changed, FileSource, FileStat

SPARE_BYTES = 64 * limits.MIB
"""How far what clients have yet to read may take the cache past its size."""
_UNSAVED_MEMORY = 8 * limits.MIB
_OPEN_FILES = 256  # each takes a descriptor
_HANDED_ON = 32
"""So many arrivals stay open until they are read, which takes a sixth off a cold study."""
_HANDED_ON_BYTES, _HANDED_ON_MEMORY = limits.MIB, 128 * limits.KIB
"""The most for each. They are unsaved meanwhile, and all together must not crowd the cache."""
_SAVE_SECONDS = 0.05  # so that a fast retrieve shares each transaction among many instances
_UPKEEP_SECONDS = 5.0


class _Cached(Instance):
    def __init__(self, source: FileSource, copy: Copy) -> None:
        super().__init__(source, copy.version, copy.description.layout, copy.description)
        self.file = source
        self.fetched = copy.fetched
        self.weight = copy.description.weight


class Cache:
    _store: Store

    def __init__(self, settings: pacs.Cache, state_dir: Path, shape: str) -> None:
        self.size = settings.size if settings.ttl else 0
        self._ttl = settings.ttl
        self._state_dir = state_dir
        self._shape = shape
        self._room = self.size
        self._pins: Counter[Target] = Counter()
        self._arriving: dict[Target, Arrival] = {}
        self._unsaved: dict[Target, Copy] = {}
        self._unsaved_bytes = self._unsaved_memory = 0
        self._loose: set[str] = set()  # the files that the ledger doesn't know yet
        self._open: dict[str | None, Arrival] = {}  # unsaved and pinned, by their files' names
        self._trash: list[str] = []
        self._uses: dict[Target, float] = {}
        self._recent = OpenFileCache()
        self._forgettings = 0
        self._untidy = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._store = await Store.open(self._state_dir, self._shape)
        self._untidy.set()
        tasks = [asyncio.create_task(work) for work in (self._keep_saving(), self._keep_up())]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            self._recent.clear()
            await self._save()
            await self._store.sync()
            await self._store.close()

    @property
    def totals(self) -> ledger.Totals:
        saved = self._store.totals
        return ledger.Totals(saved.bytes + self._unsaved_bytes, saved.copies + len(self._unsaved))

    @property
    def crowded(self) -> bool:
        """Whether what can't be evicted yet has used up the allowed space."""
        return (
            self.totals.bytes > self.size + SPARE_BYTES
            or self._unsaved_memory > _UNSAVED_MEMORY
            or len(self._open) > _OPEN_FILES
        )

    def horizon(self) -> float:
        """A request that starts now may have only what was fetched since this time."""
        return time.time() - self._ttl

    def pin(self, target: Target) -> None:
        self._pins[target] += 1

    def unpin(self, target: Target) -> None:
        self._pins[target] -= 1
        if not self._pins[target]:
            del self._pins[target]
            self._let_go(target)

    def is_pinned(self, target: Target) -> bool:
        return target in self._pins

    async def open(
        self, target: Target, since: float, held: ExitStack, *, metadata_only: bool = False
    ) -> Instance | None:
        """An instance that the caller has pinned, readable until `held` is closed."""
        while not (arrival := self._arriving.get(target)):
            forgettings, unsaved = self._forgettings, self._unsaved.get(target)
            copy = unsaved or await self._store.look_up(partial(ledger.copy_of, target=target))
            instance = None
            if copy and since <= copy.fetched <= time.time():
                instance = await self._load(copy, held, metadata_only)
            overtaken = (
                target in self._arriving or self._unsaved.get(target, unsaved) is not unsaved
            )
            if forgettings == self._forgettings and not overtaken:
                return instance
        return arrival

    async def open_hot(self, target: Target, held: ExitStack) -> Instance | None:
        """Like `open`, but the next request in a few seconds needs no SQL and no thread."""
        since = self.horizon()
        instance, source = await self._recent.get(target) or (None, None)
        if source and isinstance(instance, _Cached) and instance.fetched >= since:
            held.enter_context(source)
            self._uses[target] = time.time()
            return instance
        instance = await self.open(target, since, held)
        if isinstance(instance, _Cached) and instance.file.size <= self.size:
            self._recent.keep(instance, instance.file, instance.weight)
        return instance

    async def holdings(self, scope: Target, since: float, *, metadata_only: bool) -> set[Target]:
        """What `open` is likely to find of a study or series."""
        held = {target for target in (*self._arriving, *self._unsaved) if scope.holds(target)}
        saved = partial(ledger.holdings, scope=scope, since=since, metadata_only=metadata_only)
        return held | (await self._store.look_up(saved) or set())

    async def syntaxes(self, series: Target) -> dict[str, str]:
        """The transfer syntax in which each instance of a series came, by its UID."""
        since = self.horizon()
        unsaved = {
            target.instance: copy.description.layout.syntax
            for target, copy in self._unsaved.items()
            if series.holds(target) and copy.fetched >= since
        }
        saved = await self._store.look_up(partial(ledger.syntaxes, series=series, since=since))
        return (saved or {}) | unsaved

    async def is_roster(self, scope: Target, instances: Collection[Target], since: float) -> bool:
        check = partial(ledger.is_roster, scope=scope, instances=instances, since=since)
        return bool(await self._store.look_up(check))

    async def note_roster(self, scope: Target, instances: set[Target]) -> None:
        """These have been proved to be all that a study or series has."""
        if self.size:
            gone = [t for t in self._unsaved if scope.holds(t) and t not in instances]
            note = partial(ledger.note_roster, scope=scope, instances=instances, now=time.time())
            for target in gone:
                self._withdraw(target)
            await self._store.change(note)

    async def forget_rosters(self, study: str) -> None:
        await self._store.change(partial(ledger.forget_rosters, study=study))

    async def forget(self, target: Target) -> None:
        """The PACS may now hold something else under this instance's UID."""
        for other in [
            t for t in (*self._arriving, *self._unsaved) if t.instance == target.instance
        ]:
            self._withdraw(other)
        await self._store.change(partial(ledger.forget, target=target))
        self._forgettings += 1
        self._recent.clear()

    def create(self) -> tuple[str, GrowingSource]:
        """Room for an instance, and its file's name. Hand that back by `keep` or `discard`."""
        name = self._store.shelf.name()
        self._loose.add(name)
        return name, GrowingSource(partial(self._store.shelf.create, name, linked=self.size > 0))

    def announce(self, arrival: Arrival) -> None:
        """From now on, this is the copy of its instance that is served."""
        self._withdraw(arrival.layout.target)
        self._arriving[arrival.layout.target] = arrival

    def keep(self, arrival: Arrival, description: Description, name: str, stamp: FileStat) -> None:
        target = arrival.layout.target
        if self._arriving.get(target) is not arrival:
            self.discard(None, name)
            return
        del self._arriving[target]
        small = stamp.size <= _HANDED_ON_BYTES and description.weight <= _HANDED_ON_MEMORY
        # With size 0, nothing else reaches its file.
        if not self.size or (small and len(self._open) < _HANDED_ON):
            self._open[name] = arrival
        self._set_unsaved(
            target, Copy(description, arrival.version or "", name, stamp, time.time())
        )
        self._let_go(target)

    def discard(self, arrival: Arrival | None, name: str) -> None:
        if arrival and self._arriving.get(arrival.layout.target) is arrival:
            del self._arriving[arrival.layout.target]
        self._open.pop(name, None)
        self._trash.append(name)
        self._untidy.set()

    def make_room(self) -> None:
        """The disk is full before the cache is, so give half of it back for a while."""
        self._room = self._store.totals.bytes // 2
        self._untidy.set()

    async def _load(self, copy: Copy, held: ExitStack, metadata_only: bool) -> Instance | None:
        self._uses[copy.description.layout.target] = time.time()
        if arrival := self._open.get(copy.file):
            return arrival
        source = held.enter_context(FileSource(self._store.shelf.path(copy.file or ""), copy.stamp))
        if not (metadata_only and copy.description.metadata):
            if not copy.file:
                return None
            try:
                # Once it is open, not even a newer copy can take it from its reader.
                await asyncio.to_thread(source.open)
            except (Changed, OSError):
                return None
        return _Cached(source, copy)

    def _withdraw(self, target: Target) -> None:
        self._arriving.pop(target, None)
        self._recent.drop(target)
        if copy := self._unsaved.get(target):
            self._set_unsaved(target, None)
            if copy.file:
                self.discard(None, copy.file)

    def _let_go(self, target: Target) -> None:
        """Of a copy that doesn't fit, and that nobody reads, keep the description at most."""
        copy = self._unsaved.get(target)
        if copy and copy.file and target not in self._pins:
            self._open.pop(copy.file, None)
            if not self._fits(copy):
                self._withdraw(target)
                if self.size:
                    self._set_unsaved(target, copy._replace(file=None))
        if copy or self._store.totals.bytes > self._room:
            self._untidy.set()

    def _fits(self, copy: Copy) -> bool:
        return not copy.file or copy.stamp.size <= self.size

    def _set_unsaved(self, target: Target, copy: Copy | None) -> None:
        for sign, counted in ((-1, self._unsaved.pop(target, None)), (1, copy)):
            if counted:
                self._unsaved_bytes += sign * counted.stamp.size if counted.file else 0
                self._unsaved_memory += sign * counted.description.weight
        if copy:
            self._unsaved[target] = copy

    async def _keep_saving(self) -> None:
        while True:
            await self._untidy.wait()
            await asyncio.sleep(_SAVE_SECONDS)
            self._untidy.clear()
            await self._save()

    async def _keep_up(self) -> None:
        while True:
            await self._store.mend(self._loose)
            await self._store.change(
                partial(ledger.expire, before=self.horizon(), pinned=self._pins)
            )
            await self._store.sync()
            await asyncio.sleep(_UPKEEP_SECONDS)
            self._room = self.size
            self._untidy.set()

    async def _save(self) -> None:
        copies = {
            target: copy
            for target, copy in self._unsaved.items()
            if self._fits(copy) and copy.file not in self._open
        }
        trash, uses, room = self._trash[:], self._uses, self._room
        self._uses = {}

        def save(db: Connection) -> list[str]:
            replaced = ledger.add(db, copies.values())
            ledger.touch(db, uses)
            return replaced + ledger.evict(db, room, self._pins)

        if trash:
            await asyncio.to_thread(self._store.shelf.remove, trash)
            del self._trash[: len(trash)]
            self._loose.difference_update(trash)
            copies = {t: copy for t, copy in copies.items() if self._unsaved.get(t) is copy}
        saved = await self._store.change(save)
        for target, copy in copies.items():
            if self._unsaved.get(target) is not copy:
                continue
            if saved:
                self._set_unsaved(target, None)
                self._loose.discard(copy.file or "")
            elif target not in self._pins:
                self._withdraw(target)
