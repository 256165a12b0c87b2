"""The `Archive` of a PACS. The PACS is the truth: the cache only saves fetching again."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, aclosing, asynccontextmanager, closing
from pathlib import Path

from gateway.archive.base import Health, Instances, Listing, Matches, Order, StoreStatus
from gateway.archive.instance import Instance
from gateway.archive.pacs.cache import Cache
from gateway.archive.pacs.census import Census
from gateway.archive.pacs.client import Client
from gateway.archive.pacs.dispatcher import Dispatcher
from gateway.archive.pacs.finder import Finder
from gateway.archive.pacs.gathering import Gathering
from gateway.archive.pacs.prefetch import Prefetcher
from gateway.archive.pacs.queries import Queries
from gateway.archive.search import walk
from gateway.config import pacs as settings
from gateway.dicom.bulk import BulkRules
from gateway.dicom.layout import FORMAT, Target
from gateway.dicom.query import Query


class PacsArchive:
    def __init__(
        self, pacs: settings.Pacs, cache: settings.Cache, state_dir: Path, rules: BulkRules
    ) -> None:
        self._client = Client(pacs)
        shape = f"{FORMAT} {rules} {self._client.pool.peer} {pacs.calling_ae_title}"
        self._cache = Cache(cache, state_dir, f"{shape} {pacs.uncompressed_only}")
        self._queries = Queries(self._client, pacs)
        self._census = Census(self._queries)
        self._dispatcher = Dispatcher(pacs, self._client, self._census, self._cache, rules)
        self._prefetcher = Prefetcher(self._cache, self._census, self._dispatcher)
        self._hits = self._misses = 0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._cache.running(), self._client.pool, self._dispatcher.running():
            watch = asyncio.create_task(self._client.watch())
            try:
                yield
            finally:
                watch.cancel()
                await self._prefetcher.close()
                await asyncio.wait([watch])

    def health(self) -> Health:
        """Always ready, since the cache serves while the PACS is down."""
        pool, problem, cached = self._client.pool.counts, self._client.problem, self._cache.totals
        figures = {
            "pacs_up": int(not problem),
            "cache_bytes": cached.bytes,
            "cache_instances": cached.copies,
            "cache_hits_total": self._hits,
            "cache_misses_total": self._misses,
            "associations_busy": pool.busy,
            "associations_idle": pool.idle,
            "associations_awaited": pool.waiting,
            "associations_opened_total": pool.opened,
            "associations_rejected_total": pool.rejected,
            "retrieves_active": self._dispatcher.active,
            "retrieves_started_total": self._dispatcher.started,
        }
        return Health("pacs", True, problem, figures)

    @asynccontextmanager
    async def instance(self, target: Target, *, prefetch: bool = True) -> AsyncIterator[Instance]:
        with ExitStack() as held:
            self._cache.pin(target)
            held.callback(self._cache.unpin, target)
            if instance := await self._cache.open_hot(target, held):
                self._hits += 1
            else:
                instance = await self._fetch(target, held, prefetch)
            yield instance

    @asynccontextmanager
    async def listing(
        self, target: Target, *, metadata_only: bool = False
    ) -> AsyncIterator[Listing]:
        if target.instance:
            async with self.instance(target, prefetch=False) as only:
                yield Listing.of(only)
            return
        with ExitStack() as held:
            begun = await self._gather(target, held, metadata_only=metadata_only)
            first = await self._next(begun)
            assert first
            unused = [begun]

            async def instances() -> Instances:
                if unused:
                    gathering = unused.pop()
                    instance: Instance | None = first
                else:
                    gathering = await self._gather(target, held, metadata_only=metadata_only)
                    instance = await self._next(gathering)
                while instance:
                    yield instance
                    await instance.described()  # Its reader may have stopped short of a fault.
                    instance = await self._next(gathering)

            known = Listing.of(first).known
            yield Listing(
                instances=instances, known=known, all_known=False, warnings=begun.warnings
            )

    @asynccontextmanager
    async def search(self, query: Query) -> AsyncIterator[Matches]:
        finder = Finder(query, self._queries, self._cache)
        async with aclosing(walk(query, finder.children)) as records:
            yield Matches(records, Order.UNSPECIFIED, finder.warnings)

    async def store(self, instance: Instance) -> StoreStatus:
        target = instance.layout.target
        try:
            return await self._client.store(instance)
        finally:
            # Even a C-STORE whose answer was lost may have changed the PACS.
            self._census.forget(target.study)
            self._dispatcher.outdate(target.instance)
            await asyncio.shield(self._cache.forget(target))

    async def _fetch(self, target: Target, held: ExitStack, prefetch: bool) -> Instance:
        gathering = await self._gather(target, held)
        instance = await self._next(gathering)
        assert instance
        if prefetch and gathering.retrieve:
            self._prefetcher.start(instance, gathering.retrieve)
        return instance

    async def _gather(
        self, target: Target, held: ExitStack, *, metadata_only: bool = False
    ) -> Gathering:
        demand = held.enter_context(self._dispatcher.demand(target))
        gathering = Gathering(
            demand, self._cache, self._census, self._dispatcher, metadata_only=metadata_only
        )
        await held.enter_context(closing(gathering)).plan()
        return gathering

    async def _next(self, gathering: Gathering) -> Instance | None:
        instance = await gathering.next()
        if instance and gathering.retrieve:
            self._misses += 1
        elif instance:
            self._hits += 1
        return instance
