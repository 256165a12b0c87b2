"""Joins requests to retrieves, and hands each instance that arrives to all who want it."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from itertools import islice
from time import monotonic

import structlog

from gateway.archive.pacs.arrival import Arrival
from gateway.archive.pacs.cache import Cache
from gateway.archive.pacs.census import Census
from gateway.archive.pacs.client import Client
from gateway.archive.pacs.destination import Destination
from gateway.archive.pacs.intake import Intake
from gateway.archive.pacs.retrieve import Demand, Retrieve
from gateway.archive.pacs.retriever import Retriever
from gateway.config.pacs import Pacs
from gateway.dicom.bulk import BulkRules
from gateway.dicom.layout import Target
from gateway.dimse import Incoming, Priority, Sink, Ticket, Unreachable, status
from gateway.errors import ArchiveFault, GatewayError, Unavailable

PAUSE_SECONDS = 5.0
"""The longest that slow clients may hold up the PACS. Orthanc gives up after 10 s."""
_LONGEST_UID_LIST = 256
_PAUSE_AT, _SKIP_AT = 2, 16  # a client's unread instances, while the cache is crowded
_UNJUDGED = 4  # how many instances the PACS may be ahead of our reading them
_UNWRITTEN = 16  # how many all retrieves may be ahead of the disk, with up to 2 MiB each
_TICK = 0.2
_POLL = 0.005
_log = structlog.get_logger()


class Dispatcher:
    def __init__(
        self, settings: Pacs, client: Client, census: Census, cache: Cache, rules: BulkRules
    ) -> None:
        self.started = 0
        self._census = census
        self._cache = cache
        self._rules = rules
        self._destination = None
        if settings.move_port is not None and settings.retrieve != "get":
            self._destination = Destination(settings, settings.move_port, self._receive_moved)
        self.retriever = Retriever(settings, client, census, self._destination)
        self._retrieves: dict[Retrieve, asyncio.Task[None]] = {}
        self._supervisors: set[asyncio.Task[None]] = set()
        self._demands: defaultdict[Target, set[Demand]] = defaultdict(set)
        self._intakes: set[Intake] = set()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        if self._destination:
            with suppress(Unreachable):  # The first move tries again.
                await self._destination.prepare()
        try:
            yield
        finally:
            for task in self._supervisors:
                task.cancel()
            if self._destination:
                await self._destination.close()
            await _ended(self._supervisors)
            await _ended(intake.task for intake in self._intakes)

    @property
    def active(self) -> int:
        return sum(not retrieve.done for retrieve in self._retrieves)

    @property
    def outruns_disk(self) -> bool:
        return len(self._intakes) >= _UNWRITTEN

    @contextmanager
    def demand(self, scope: Target, *, reads: bool = True) -> Iterator[Demand]:
        demand = Demand(scope, self._cache, reads=reads)
        self._demands[scope].add(demand)
        try:
            yield demand
        finally:
            demand.close()
            self._demands[scope].discard(demand)
            if not self._demands[scope]:
                del self._demands[scope]

    def order_all(self, scope: Target, priority: Priority = Priority.AWAITED) -> Retrieve:
        """A retrieve of a whole study or series: one that is under way, or a new one."""
        for retrieve in self._retrieves:
            over = retrieve.done or retrieve.abandoned or retrieve.outdated
            if retrieve.uids is None and retrieve.scope.holds(scope) and not over:
                return _joined(retrieve, priority)
        return self._start(scope, None, priority, open=False)

    def order(self, targets: Iterable[Target], priority: Priority = Priority.AWAITED) -> Retrieve:
        """A retrieve that brings the first of these instances, and as many others as it can."""
        rest = iter(targets)
        first = next(rest)
        series = first._replace(instance="")
        nearby = [retrieve for retrieve in self._retrieves if retrieve.scope.holds(series)]
        if coming := [retrieve for retrieve in nearby if retrieve.will_bring(first)]:
            return _joined(coming[0], priority)
        if self.retriever.by_instance is False:
            return self._start(series, None, priority, open=False)
        others = (t for t in rest if series.holds(t) and not any(r.will_bring(t) for r in nearby))
        uids = {first.instance, *(t.instance for t in islice(others, _LONGEST_UID_LIST - 1))}
        return self._batch(series, uids, priority)

    def order_ahead(self, target: Target) -> Retrieve:
        """A retrieve of one instance, although a longer one would bring it in the end."""
        return self._batch(target._replace(instance=""), {target.instance}, Priority.AWAITED)

    def order_alone(self, target: Target) -> Retrieve:
        """The same, where no other instance can be the cause of a failure."""
        series = target._replace(instance="")
        return self._start(series, {target.instance}, Priority.AWAITED, open=False)

    def outdate(self, uid: str) -> None:
        """An instance has been stored, so what is under way may bring an old copy."""
        for retrieve in self._retrieves:
            if not retrieve.open and retrieve.may_bring(uid):
                retrieve.outdated.add(uid)

    def deliver(self, arrival: Arrival, owners: list[Retrieve]) -> None:
        target = arrival.layout.target
        self._cache.announce(arrival)
        for retrieve in self._retrieves:
            if retrieve.open and retrieve.uids and retrieve.asks_for(target):
                retrieve.uids.discard(target.instance)
        for owner in owners:
            owner.received.add(target)
        scopes = target, Target(*target[:2]), Target(target.study)
        paced = owners if _outrun_readers(owners) else ()
        for demand in (demand for scope in scopes for demand in self._demands.get(scope, ())):
            # A client that is far behind must not hold up others. It fetches again later.
            if demand.is_behind(_SKIP_AT) and demand.retrieve not in paced:
                demand.expect([target])
            else:
                demand.offer(target)

    async def pace(self, owners: list[Retrieve]) -> None:
        """Back-pressure between instances. Past a while, the association is better given up."""
        if not _outrun_readers(owners):
            return
        deadline = monotonic() + PAUSE_SECONDS
        with ExitStack() as stack:
            for owner in owners:
                stack.enter_context(owner.progress.paused())
            while _outrun_readers(owners) and monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(_POLL)
        if _outrun_readers(owners):
            for owner in owners:
                owner.abandoned = True
                if work := self._retrieves.get(owner):
                    work.cancel()

    def _batch(self, series: Target, uids: set[str], priority: Priority) -> Retrieve:
        for retrieve in self._retrieves:
            alike = retrieve.scope == series and retrieve.ticket.priority is priority
            if (
                alike
                and retrieve.open
                and len(uids.union(retrieve.uids or ())) <= _LONGEST_UID_LIST
            ):
                retrieve.uids = uids.union(retrieve.uids or ())
                return retrieve
        return self._start(series, uids, priority, open=True)

    def _start(
        self, scope: Target, uids: set[str] | None, priority: Priority, *, open: bool
    ) -> Retrieve:
        retrieve = Retrieve(scope, uids, Ticket(priority), open)
        self.started += 1
        self._retrieves[retrieve] = work = asyncio.create_task(self._carry_out(retrieve))
        work.add_done_callback(lambda _: retrieve.finish())
        supervisor = asyncio.create_task(self._supervise(retrieve, work))
        self._supervisors.add(supervisor)
        supervisor.add_done_callback(self._supervisors.discard)
        return retrieve

    async def _carry_out(self, retrieve: Retrieve) -> None:
        async def settle() -> None:
            await _ended(intake.task for intake in self._intakes_of(retrieve))

        try:
            await self.retriever.run(retrieve, partial(self._receive, retrieve), settle)
        except GatewayError as error:
            retrieve.error = retrieve.error or error
            self._census.forget(retrieve.scope.study)
        except Exception:
            _log.exception("retrieve_failed")
            retrieve.error = ArchiveFault("A retrieve failed. The gateway's log says why.")
        retrieve.open = False
        await settle()

    async def _supervise(self, retrieve: Retrieve, work: asyncio.Task[None]) -> None:
        """Cancel a retrieve that nobody wants. A moment's delay lets most end by themselves."""
        try:
            unwanted = 0
            while unwanted < 2 and (not work.done() or retrieve.grace):
                if work.done():
                    await asyncio.sleep(_TICK)
                else:
                    await asyncio.wait([work], timeout=_TICK)
                unwanted = 0 if self._is_wanted(retrieve) else unwanted + 1
        finally:
            del self._retrieves[retrieve]
            if work.cancel():
                retrieve.error = Unavailable("The retrieve was cancelled. Ask again.")
            for intake in self._intakes_of(retrieve):
                if not any(owner in self._retrieves for owner in intake.owners):
                    intake.abort()
            await asyncio.wait([work])

    def _is_wanted(self, retrieve: Retrieve) -> bool:
        targets = (intake.target for intake in self._intakes_of(retrieve))
        return bool(retrieve.followers) or any(t and self._cache.is_pinned(t) for t in targets)

    def _intakes_of(self, retrieve: Retrieve) -> list[Intake]:
        return [intake for intake in self._intakes if retrieve in intake.owners]

    async def _receive(self, retrieve: Retrieve, incoming: Incoming) -> Sink | int:
        """What answers a C-GET is known to be the PACS's, so it needn't wait for our verdict."""
        if not retrieve.may_bring(incoming.sop_instance):
            return status.SUCCESS
        early = len(self._intakes_of(retrieve)) < _UNJUDGED
        return self._take(incoming, [retrieve], answers_early=early)

    async def _receive_moved(self, incoming: Incoming) -> Sink | int:
        owners = [
            retrieve
            for retrieve in self._retrieves
            if retrieve.moving and retrieve.may_bring(incoming.sop_instance)
            if not retrieve.abandoned and (not retrieve.done or retrieve.grace)
        ]
        return (
            self._take(incoming, owners, answers_early=False) if owners else status.NOT_AUTHORIZED
        )

    def _take(self, incoming: Incoming, owners: list[Retrieve], *, answers_early: bool) -> Intake:
        intake = Intake(
            incoming, owners, self, self._cache, self._rules, answers_early=answers_early
        )
        self._intakes.add(intake)
        intake.task.add_done_callback(lambda _: self._intakes.discard(intake))
        return intake


def _outrun_readers(retrieves: list[Retrieve]) -> bool:
    readers = [demand for retrieve in retrieves for demand in retrieve.followers if demand.reads]
    return bool(readers) and all(demand.is_behind(_PAUSE_AT) for demand in readers)


def _joined(retrieve: Retrieve, priority: Priority) -> Retrieve:
    if priority is Priority.AWAITED:
        retrieve.ticket.promote()
    return retrieve


async def _ended(tasks: Iterable[asyncio.Task[None]]) -> None:
    if waiting := list(tasks):
        await asyncio.wait(waiting)
