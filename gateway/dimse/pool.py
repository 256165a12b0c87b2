"""A bounded set of associations to one PACS, reused where their contexts fit."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from time import monotonic
from typing import Self

from gateway.dimse.association import Association
from gateway.dimse.contexts import ProposedContext
from gateway.dimse.errors import AssociationLost, Busy, Overloaded, StaleAssociation
from gateway.dimse.peer import Peer
from gateway.errors import Unavailable


class Priority(IntEnum):
    """The kinds of work that wait for an association. A lower value is served first."""

    SEARCH = 0
    """Brief work, for which one slot is kept free."""
    TRANSFER = 1
    """A retrieve or a store. These are served in order of arrival."""


@dataclass(frozen=True, slots=True)
class PoolCounts:
    """A snapshot of a pool's associations and queue, for metrics."""

    busy: int
    idle: int
    waiting: int
    capacity: int
    """The pool's size, or for a while the lower limit that the PACS enforces."""
    opened: int
    """The number opened since the pool was created. `rejected` is cumulative too."""
    rejected: int


@dataclass(eq=False, slots=True)
class _Claim:
    """One caller's request for a slot in the pool."""

    priority: Priority
    arrival: int
    granted: asyncio.Event

    @property
    def is_search(self) -> bool:
        return self.priority is Priority.SEARCH


class Pool:
    """The associations to one PACS. No more than `size` are open, in use or idle.

    Each claim is either waiting or holding a slot, and each association is leased, idle or being
    released. Transfers leave one slot for searches, unless there is only one.

    Never ask for a lease while holding one: with one slot, that waits for ever.
    `idle_seconds` is below the 30 after which Orthanc drops an idle association.
    """

    def __init__(self, peer: Peer, size: int, *, idle_seconds: float = 20.0) -> None:
        self.peer = peer
        self.on_change: Callable[[], None] = lambda: None
        """A callback for when `is_blocked` may have become true, or `transfer_slots` has grown."""
        self._size = self._capacity = size
        self._idle_seconds = idle_seconds
        self._arrivals = itertools.count()
        self._waiting: set[_Claim] = set()
        self._holding: dict[_Claim, Association | None] = {}
        self._idle: dict[Association, asyncio.TimerHandle] = {}
        self._releasing: set[asyncio.Task[None]] = set()
        self._recovery: asyncio.TimerHandle | None = None
        self._served = {True: 0.0, False: 0.0}  # when a search, and a transfer, last went well
        self._opened = self._rejected = 0
        self._closed = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def counts(self) -> PoolCounts:
        return PoolCounts(
            busy=len(self._holding),
            idle=len(self._idle),
            waiting=len(self._waiting),
            capacity=self._capacity,
            opened=self._opened,
            rejected=self._rejected,
        )

    @property
    def transfer_slots(self) -> int:
        """The number of transfers that may run at once."""
        return max(1, self._capacity - 1)

    @property
    def is_blocked(self) -> bool:
        """Whether a waiting caller can be served only after a transfer ends."""
        searching = any(claim.is_search for claim in self._holding)
        return any(not (claim.is_search and searching) for claim in self._waiting)

    @property
    def patience(self) -> float:
        """The number of seconds to wait in a queue that doesn't move."""
        return max(self.peer.timings.standstill, self.peer.timeout)

    @asynccontextmanager
    async def lease(
        self, contexts: Sequence[ProposedContext], priority: Priority = Priority.TRANSFER
    ) -> AsyncIterator[Association]:
        """Wait for an association that proposed these contexts, or raise `Overloaded`.

        After `StaleAssociation` no idle one is left, so a second try gets a new one.
        """
        claim = _Claim(priority, next(self._arrivals), asyncio.Event())
        try:
            association = None
            while association is None:
                await self._queue(claim)
                association = await self._obtain(contexts)
            self._holding[claim] = association
            self._check_open()
            yield association
            self._served[claim.is_search] = monotonic()
        except StaleAssociation:
            self._retire_all()
            raise
        finally:
            self._waiting.discard(claim)
            if used := self._holding.pop(claim, None):
                self._keep(used)
            self._dispatch()

    async def close(self) -> None:
        """Release the idle associations, abort those in use, and fail the waiting callers."""
        self._closed = True
        if self._recovery:
            self._recovery.cancel()
        for claim in self._waiting:
            claim.granted.set()
        for association in filter(None, self._holding.values()):
            association.abort()
        self._retire_all()
        await self._await_releases()

    def _check_open(self) -> None:
        if self._closed:
            raise Unavailable("The gateway is shutting down.")

    async def _queue(self, claim: _Claim) -> None:
        self._check_open()
        self._holding.pop(claim, None)
        claim.granted.clear()
        self._waiting.add(claim)
        self._dispatch()
        await self._await_turn(claim)
        self._check_open()

    async def _await_turn(self, claim: _Claim) -> None:
        """Wait for a slot. Raise `Overloaded` if no work of its kind completes for too long."""
        patience, joined = self.patience, monotonic()
        while not claim.granted.is_set():
            left = max(joined, self._served[claim.is_search]) + patience - monotonic()
            if left <= 0:
                raise Overloaded(patience)
            with suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await claim.granted.wait()

    def _dispatch(self) -> None:
        """Give each free slot to the most urgent claim that may have it."""
        while len(self._holding) < self._capacity:
            transfers = sum(not claim.is_search for claim in self._holding)
            searches_only = transfers >= self.transfer_slots
            eligible = [claim for claim in self._waiting if claim.is_search or not searches_only]
            if not eligible:
                break
            claim = min(eligible, key=lambda claim: (claim.priority, claim.arrival))
            self._waiting.remove(claim)
            self._holding[claim] = None
            claim.granted.set()
        if self._waiting:
            self.on_change()

    async def _obtain(self, contexts: Sequence[ProposedContext]) -> Association | None:
        """Fill a granted slot, or return None if the PACS turns out to have no room for it."""
        delays = iter(self.peer.timings.association_retries)
        retried = False
        while True:
            try:
                return self._reuse(contexts) or await self._open(contexts)
            except (Busy, AssociationLost) as error:  # At their limit, some archives just hang up.
                self._rejected += 1
                others = len(self._holding) - 1 + len(self._idle)
                # One rejection proves no limit: the PACS may still count a closed association.
                if others and retried:
                    self._shrink(others)
                    return None
                delay = next(delays, None)
                if delay is None or not (others or retried or isinstance(error, Busy)):
                    raise
            await asyncio.sleep(delay)
            retried = True

    def _reuse(self, contexts: Sequence[ProposedContext]) -> Association | None:
        for association in reversed(list(self._idle)):
            if not association.reusable:
                self._retire(association)
            elif association.proposed.issuperset(contexts):
                self._idle.pop(association).cancel()
                return association
        return None

    async def _open(self, contexts: Sequence[ProposedContext]) -> Association:
        while self._idle and len(self._holding) + len(self._idle) > self._capacity:
            self._retire(next(iter(self._idle)))
        if len(self._holding) + len(self._idle) + len(self._releasing) > self._capacity:
            await self._await_releases()
        association = await Association.open(self.peer, contexts)
        self._opened += 1
        return association

    def _keep(self, association: Association) -> None:
        if association.reusable and not self._closed:
            loop = asyncio.get_running_loop()
            self._idle[association] = loop.call_later(self._idle_seconds, self._retire, association)
        else:
            association.abort()
            self._release(association)

    def _retire(self, association: Association) -> None:
        self._idle.pop(association).cancel()
        self._release(association)

    def _release(self, association: Association) -> None:
        task = asyncio.create_task(association.release())
        self._releasing.add(task)
        task.add_done_callback(self._releasing.discard)

    def _retire_all(self) -> None:
        for association in list(self._idle):
            self._retire(association)

    async def _await_releases(self) -> None:
        if self._releasing:
            await asyncio.wait(self._releasing)

    def _shrink(self, capacity: int) -> None:
        self._capacity = min(self._capacity, capacity)
        if self._recovery:
            self._recovery.cancel()
        self._recovery = asyncio.get_running_loop().call_later(
            self.peer.timings.association_limit, self._recover
        )

    def _recover(self) -> None:
        self._capacity = self._size
        self._dispatch()
        self.on_change()
