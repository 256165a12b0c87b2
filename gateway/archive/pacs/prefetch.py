"""Fetches the rest of a series, since a viewer that wants one instance will want them all."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

from gateway.archive.instance import Instance
from gateway.archive.pacs.cache import Cache
from gateway.archive.pacs.census import Census
from gateway.archive.pacs.dispatcher import Dispatcher
from gateway.archive.pacs.retrieve import Demand, Retrieve
from gateway.dicom.layout import Target
from gateway.dimse import Priority
from gateway.errors import GatewayError

_BATCH = 16
"""Short lists let an awaited instance go next, with no need to fetch it a second time."""
_MOST_SERIES = 8
_SHARE_OF_CACHE = 0.5


class Prefetcher:
    def __init__(self, cache: Cache, census: Census, dispatcher: Dispatcher) -> None:
        self._cache = cache
        self._census = census
        self._dispatcher = dispatcher
        self._tasks: dict[Target, asyncio.Task[None]] = {}

    def start(self, first: Instance, retrieve: Retrieve) -> None:
        series = first.layout.target._replace(instance="")
        if self._cache.size and series not in self._tasks:
            # The viewer has most likely moved on from the oldest.
            for task in list(self._tasks.values())[: 1 - _MOST_SERIES]:
                task.cancel()
            self._tasks[series] = task = asyncio.create_task(self._run(series, first, retrieve))
            task.add_done_callback(lambda _: self._tasks.pop(series))

    async def close(self) -> None:
        if tasks := list(self._tasks.values()):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _run(self, series: Target, first: Instance, retrieve: Retrieve) -> None:
        """A failure here is met again, and reported, by whoever asks for the instance."""
        with self._dispatcher.demand(series, reads=False) as demand, suppress(GatewayError):
            demand.follow(retrieve)
            await first.described()
            most = int(self._cache.size * _SHARE_OF_CACHE / (first.source.size or 1))
            while retrieve.scope == series and retrieve.uids is None and not retrieve.done:
                await demand.wait()
            roster = await self._census.roster(series, None)
            cached = await self._cache.holdings(series, self._cache.horizon(), metadata_only=False)
            rest = [target for target in roster.instances if target not in cached]
            del rest[max(0, most - len(cached)) :]
            for start in range(0, len(rest), _BATCH):
                if not await self._fetch(demand, rest[start : start + _BATCH]):
                    return

    async def _fetch(self, demand: Demand, batch: Iterable[Target]) -> bool:
        demand.expect(batch)
        while before := len(demand.missing):
            retrieve = self._dispatcher.order(demand.missing, Priority.PREFETCH)
            demand.follow(retrieve)
            while demand.missing and not retrieve.done:
                await demand.wait()
            if len(demand.missing) == before:
                return False
        return True
