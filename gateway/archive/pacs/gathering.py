"""Gets one request all its instances, from the cache and the PACS, or says why it can't."""

import asyncio
from contextlib import ExitStack
from time import monotonic

from gateway import dimse
from gateway.archive.base import not_found
from gateway.archive.instance import Instance
from gateway.archive.pacs.cache import Cache
from gateway.archive.pacs.census import Census, Roster
from gateway.archive.pacs.client import OUTAGES
from gateway.archive.pacs.dispatcher import Dispatcher
from gateway.archive.pacs.retrieve import Demand, Retrieve
from gateway.dicom.layout import Target
from gateway.dimse import OperationFailed, status
from gateway.errors import ArchiveFault, GatewayError, NotFound, SetupError

PATIENCE_SECONDS = 1.0
"""How long one instance waits its turn in a whole study or series, before it is asked for."""
RETRY_SECONDS = (0.1, 0.4)
_FROM_MEMORY = "The PACS is not answering. These are the instances that it had when last asked"


class Gathering:
    """Call `plan`, and then `next` until it returns None."""

    def __init__(
        self,
        demand: Demand,
        cache: Cache,
        census: Census,
        dispatcher: Dispatcher,
        *,
        metadata_only: bool = False,
    ) -> None:
        self.warnings: tuple[str, ...] = ()
        self.retrieve: Retrieve | None = None
        """The latest that it has needed."""
        self._demand = demand
        self._scope = demand.scope
        self._cache = cache
        self._census = census
        self._dispatcher = dispatcher
        self._metadata_only = metadata_only
        self._since = cache.horizon()
        self._held = ExitStack()
        self._count: int | None = None
        self._roster: Roster | None = None
        self._certain = False  # whether the demand knows of every instance that there is
        self._ordered_at = 0.0
        self._gains = 0  # the instances that have been handed out since the latest order
        self._setbacks = 0
        self._singly = False
        self._widened = False

    def close(self) -> None:
        self._held.close()

    async def plan(self) -> None:
        """Find out what the cache can serve. With nothing there, no instance is listed first."""
        scope, cache = self._scope, self._cache
        if scope.instance:
            self._demand.offer(scope)
            self._certain = True
            return
        cached = await cache.holdings(scope, self._since, metadata_only=self._metadata_only)
        try:
            self._count = await self._census.count(scope)
            instances = await self._proven(cached) if cached else None
        except NotFound:
            if cached:
                await cache.note_roster(scope, set())
            raise
        except OUTAGES:
            whole = self._count in (None, len(cached))
            if not (whole and await cache.is_roster(scope, cached, self._since)):
                raise
            instances, self.warnings = sorted(cached), (_FROM_MEMORY,)
        else:
            if instances:
                await cache.note_roster(scope, set(instances))
            elif cached:
                await cache.forget_rosters(scope.study)
        self._certain = bool(instances)
        for target in instances or ():
            if target in cached:
                self._demand.offer(target)
            else:
                self._demand.expect([target])

    async def next(self) -> Instance | None:
        """The last one can no longer be read."""
        demand = self._demand
        self._held.close()
        while True:
            if demand.unread:
                if instance := await self._pick_up(demand.unread.popleft()):
                    if self._scope.instance:
                        demand.follow(None)  # Its pin keeps alive the one transfer that it needs.
                    return instance
            elif demand.retrieve:
                await self._follow(demand.retrieve)
            elif self._certain and not demand.missing:
                return None
            else:
                self._join(self._order())

    async def _proven(self, cached: set[Target]) -> list[Target] | None:
        """All the instances, if they can be known without retrieving them."""
        roster = await self._list()
        if roster.is_whole:
            return roster.instances
        # A list that no count confirms is believed only if a retrieve has borne it out before.
        instances = roster.instances if roster.listed else sorted(cached)
        agrees = len(instances) == roster.total if roster.total else roster.listed
        if agrees and await self._cache.is_roster(self._scope, instances, self._since):
            return instances
        return None

    async def _list(self) -> Roster:
        if not self._roster:
            self._roster = await self._census.roster(self._scope, self._count)
            self._count = self._roster.total
        return self._roster

    async def _pick_up(self, target: Target) -> Instance | None:
        self._held.callback(self._cache.unpin, target)
        instance = await self._cache.open(
            target, self._since, self._held, metadata_only=self._metadata_only
        )
        if instance:
            self._gains += 1
        else:
            self._demand.lose(target)
            self._held.close()
        return instance

    def _order(self) -> Retrieve:
        dispatcher, missing = self._dispatcher, self._demand.missing
        if not self._certain:
            return dispatcher.order_all(self._scope)
        first = next(iter(missing))
        if self._widened:
            return dispatcher.order_all(first._replace(instance=""))
        if self._singly and dispatcher.retriever.by_instance is not False:
            return dispatcher.order_alone(first)
        return dispatcher.order(missing)

    def _join(self, retrieve: Retrieve) -> None:
        self.retrieve, self._ordered_at, self._gains = retrieve, monotonic(), 0
        self._demand.follow(retrieve)
        for target in filter(self._scope.holds, retrieve.received):
            self._demand.offer(target)

    async def _follow(self, retrieve: Retrieve) -> None:
        if self._certain and not self._demand.missing:
            self._demand.follow(None)
        elif retrieve.done:
            await self._review(retrieve)
        elif not self._may_overtake(retrieve):
            await self._demand.wait()
        elif (patience := self._ordered_at + PATIENCE_SECONDS - monotonic()) > 0:
            await self._demand.wait(patience)
        else:
            self._join(self._dispatcher.order_ahead(self._scope))

    def _may_overtake(self, retrieve: Retrieve) -> bool:
        able = self._dispatcher.retriever.by_instance is not False and not self._widened
        return able and bool(self._scope.instance) and retrieve.uids is None

    async def _review(self, retrieve: Retrieve) -> None:
        """A retrieve has ended, and something is missing or may be."""
        demand = self._demand
        if not isinstance(retrieve.error, (*OUTAGES, NotFound)):
            try:
                await self._take_stock(retrieve)
            except (*OUTAGES, OperationFailed) as error:
                raise retrieve.fault or error from None
        if demand.unread:
            return
        if not self._certain or any(map(retrieve.asks_for, demand.missing)):
            if retrieve.grace_left:
                await demand.wait(retrieve.grace_left)
                return
            demand.follow(None)
            if not retrieve.abandoned:
                await self._prepare_retry(retrieve)
        demand.follow(None)

    async def _take_stock(self, retrieve: Retrieve) -> None:
        """Ask the PACS what there should have been, unless its count already agrees."""
        demand, clean = self._demand, not (retrieve.fault or retrieve.abandoned)
        if self._scope.instance:
            listed = await self._census.confirm(self._scope)
            saw_all = clean and retrieve.uids is None and retrieve.received
            if not listed and saw_all and demand.missing and self._scope not in retrieve.received:
                count = await self._census.count(self._scope._replace(instance=""))
                if len(retrieve.received) >= (count or 0) and not retrieve.grace_left:
                    raise not_found()
        elif not self._certain:
            if not (clean and self._count and self._known >= self._count):
                demand.expect((await self._list()).instances)
            roster = self._roster
            if self._count:
                proven = clean or bool(roster and roster.is_whole)
                self._certain = proven and self._known >= self._count
            elif roster and (roster.listed or not retrieve.grace_left):
                self._certain = clean and any(map(self._scope.holds, retrieve.received))
            if self._certain:
                await self._cache.note_roster(self._scope, demand.found | demand.missing)

    @property
    def _known(self) -> int:
        return len(self._demand.found) + len(self._demand.missing)

    async def _prepare_retry(self, retrieve: Retrieve) -> None:
        """Raise, unless another try may do better. A failure in mid-answer is not tried again."""
        fault = retrieve.fault
        if fault and (self._gains or _is_lasting(fault) or fault is retrieve.astray):
            raise fault.with_traceback(None)
        if self._gains:
            self._setbacks = 0
            return
        if self._setbacks == len(RETRY_SECONDS):
            raise fault.with_traceback(None) if fault else self._shortfall()
        if retrieve.uids and not isinstance(fault, OUTAGES):
            # First rule out the other instances and the list itself, and then the level.
            retriever = self._dispatcher.retriever
            self._widened = self._singly and retrieve.refused and not retriever.by_instance
            self._singly = True
            if self._widened and fault:
                retriever.by_instance = False
        await asyncio.sleep(RETRY_SECONDS[self._setbacks])
        self._setbacks += 1

    def _shortfall(self) -> ArchiveFault:
        return ArchiveFault(
            f"The PACS reported success, but sent {len(self._demand.found)} of the "
            f"{max(self._count or 1, self._known)} instances that it has. They may be offline, "
            "or the PACS overloaded or unable to send their transfer syntax. Its log may tell why."
        )


def _is_lasting(fault: GatewayError) -> bool:
    if isinstance(fault, OperationFailed):
        return fault.status in (status.UNKNOWN_DESTINATION, status.NOT_AUTHORIZED)
    lasting = *OUTAGES, NotFound, SetupError, dimse.ContextRefused
    return isinstance(fault, lasting) and not isinstance(fault, dimse.LinkLost)
