"""The state of one retrieve, and of the requests that wait for it."""

import asyncio
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.archive.pacs.cache import Cache
from gateway.dicom.layout import Target
from gateway.dimse import Progress, Ticket
from gateway.errors import GatewayError
from gateway.io.notifier import Notifier


@dataclass(eq=False)
class Retrieve:
    """One order to the PACS, however many C-GETs or C-MOVEs it takes."""

    scope: Target
    """A study or series."""
    uids: set[str] | None
    """The instances that are asked for, or None for all."""
    ticket: Ticket
    open: bool
    """Whether `uids` may still change, since no association has been free yet."""
    followers: set["Demand"] = field(default_factory=set)
    received: set[Target] = field(default_factory=set)
    outdated: set[str] = field(default_factory=set)
    """The instances that have been stored since it began, whose old copies may yet come."""
    progress: Progress = field(default_factory=Progress)
    moving: bool = False
    done: bool = False
    abandoned: bool = False
    """Whether it was given up because its clients were too slow. That is no fault."""
    refused: bool = False
    """Whether the PACS answered without trying to send anything."""
    error: GatewayError | None = None
    turned_away: int = 0
    """How many instances of its study were moved to us unasked. The PACS counts them as failed."""
    promised: int = 0
    """How many instances the PACS says that it has moved."""
    astray: GatewayError | None = None
    """What to say if fewer than that have come."""
    grace: float = 0.0
    """How long a silence to bear once it is done, since a move's instances may come late."""

    @property
    def fault(self) -> GatewayError | None:
        return self.error or (self.astray if len(self.received) < self.promised else None)

    @property
    def grace_left(self) -> float:
        return max(0.0, self.grace - self.progress.silence)

    def may_bring(self, uid: str) -> bool:
        return self.uids is None or uid in self.uids

    def asks_for(self, target: Target) -> bool:
        return self.scope.holds(target) and self.may_bring(target.instance)

    def will_bring(self, target: Target) -> bool:
        passed = target in self.received or target.instance in self.outdated
        return self.asks_for(target) and not (passed or self.done or self.abandoned)

    def finish(self) -> None:
        self.done, self.open = True, False
        self.progress.note()
        for demand in self.followers:
            demand.wake()


class Demand:
    """One request's interest in a target. It hears of every instance of it that arrives."""

    def __init__(self, scope: Target, cache: Cache, *, reads: bool) -> None:
        self.scope = scope
        self.reads = reads
        """False for a prefetch, which only fills the cache."""
        self.missing: set[Target] = set()
        self.found: set[Target] = set()
        self.unread: deque[Target] = deque()
        """Each is pinned in the cache."""
        self.retrieve: Retrieve | None = None
        self._cache = cache
        self._changed = Notifier()

    def expect(self, targets: Iterable[Target]) -> None:
        self.missing.update(target for target in targets if target not in self.found)

    def offer(self, target: Target) -> None:
        """The cache has this instance, or is likely to."""
        if target not in self.found:
            self.found.add(target)
            self.missing.discard(target)
            if self.reads:
                self._cache.pin(target)
                self.unread.append(target)
            self.wake()

    def lose(self, target: Target) -> None:
        """It was offered, but is not there."""
        self.found.discard(target)
        self.missing.add(target)

    def is_behind(self, instances: int) -> bool:
        return len(self.unread) >= instances and self._cache.crowded

    def follow(self, retrieve: Retrieve | None) -> None:
        if self.retrieve:
            self.retrieve.followers.discard(self)
        self.retrieve = retrieve
        if retrieve:
            retrieve.followers.add(self)

    def wake(self) -> None:
        self._changed.notify_all()

    async def wait(self, timeout: float | None = None) -> None:
        """Until something is offered, or the retrieve is done."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._changed.wait()

    def close(self) -> None:
        self.follow(None)
        while self.unread:
            self._cache.unpin(self.unread.pop())
