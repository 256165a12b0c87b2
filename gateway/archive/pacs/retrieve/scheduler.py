"""Shares the associations among all requests, in short jobs.

The scheduler does no I/O. It decides which job runs next, which job gives way, and who hears of
each instance that arrives. `planner` decides what a job names, and `scu` carries it out.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import Any

from gateway.archive.pacs.cache.cache import Cache
from gateway.archive.pacs.capabilities import Capabilities, Granularity
from gateway.archive.pacs.retrieve.job import JobReply, JobState, RetrieveJob
from gateway.archive.pacs.retrieve.planner import PAUSE_AT, JobPlan, Planner, next_batch
from gateway.archive.pacs.retrieve.subscription import Order, Subscription
from gateway.dicom.describe.layout import Target
from gateway.dimse.errors import Overloaded
from gateway.dimse.pool import Pool
from gateway.errors import ArchiveFault
from gateway.io.notifier import Notifier
from gateway.io.tasks import Supervisor

_SURPLUS_SECONDS = 0.1
"""The time from C-CANCEL to A-ABORT for a job that brings only unwanted instances."""
UNWANTED_SECONDS = 0.3
"""How long a job outlives its last subscriber. Most end by themselves in that time."""
_HEAD_START_SECONDS = 5.0
"""A request for one instance is queued as if it had arrived this much earlier."""
_SKIP_AT = 16
"""While room is short, a reader this far behind is passed over, and fetches again later."""


@dataclass(slots=True)
class _Turn:
    """The scheduler's record of one job."""

    task: asyncio.Task[None]
    owner: Subscription
    """Whose turn it is. Others may subscribe to the same job."""
    started: float
    subscribers: list[Subscription] = field(default_factory=list)
    first_arrival: float | None = None
    unwanted_since: float | None = None
    abort_at: float = inf


@dataclass(eq=False, repr=False)
class RetrieveScheduler:
    """Owns every job and every subscription.

    At most `transfer_slots` jobs hold an association. A subscription with an order always has a
    job, a deadline, or instances to read, so none waits for ever. All decisions are made in
    `_dispatch`, which runs after each change and at the earliest deadline.
    """

    _run: Callable[[RetrieveJob], Coroutine[Any, Any, None]]
    """It carries a job out, and calls its `answer` unless it is cancelled."""
    _pool: Pool
    _cache: Cache
    _capabilities: Capabilities
    _tasks: Supervisor
    parallel: bool

    def __post_init__(self) -> None:
        self.started = 0
        """How many jobs there have been."""
        self.starved = 0
        """How many requests wait for an association."""
        self.planner = Planner(self._capabilities, parallel=self.parallel)
        self._timings = self._capabilities.timings
        self._turns: dict[RetrieveJob, _Turn] = {}
        self._subscriptions: defaultdict[Target, list[Subscription]] = defaultdict(list)
        self._ordered: dict[Subscription, None] = {}
        self._moved_at = 0.0
        self._caught_up = Notifier()
        self._timer: asyncio.Handle | None = None
        self._due = inf

    @property
    def jobs(self) -> Sequence[RetrieveJob]:
        return list(self._turns)

    @contextmanager
    def subscribe(self, scope: Target, *, prefetch: bool = False) -> Iterator[Subscription]:
        subscription = Subscription(scope, self._cache, prefetch=prefetch)
        self._subscriptions[scope].append(subscription)
        try:
            yield subscription
        finally:
            self._ordered.pop(subscription, None)
            self._subscriptions[scope].remove(subscription)
            if not self._subscriptions[scope]:
                del self._subscriptions[scope]
            subscription.close()
            for job in subscription.jobs:
                self._turns[job].subscribers.remove(subscription)
            if subscription.jobs or self.starved:
                self._caught_up.notify_all()
                self.reconsider()

    def order(
        self,
        subscription: Subscription,
        order: Order,
        granularity: Granularity = Granularity.LIST,
        *,
        resumable: bool = True,
        counted: bool = True,
    ) -> None:
        """Fetch for a subscription, until it has what it ordered or a job leaves some undone."""
        subscription.order, subscription.granularity = order, granularity
        subscription.resumable, subscription.counted = resumable, counted
        subscription.splitting, subscription.ended = False, []
        subscription.joined_late = [
            job for job in subscription.joined_late if job in subscription.jobs
        ]
        subscription.waiting_since = _now()
        self._ordered[subscription] = None
        self.reconsider()

    def split(self, subscription: Subscription) -> None:
        """Replace a whole retrieve by lists of the missing instances, once lists prove to work."""
        if subscription.order is Order.EVERYTHING:
            subscription.order, subscription.splitting = Order.MISSING, True
            self.reconsider()

    def follow(self, subscription: Subscription) -> None:
        """Keep a whole retrieve of a series going, if it was begun for just one instance."""
        for job, turn in self._turns.items():
            if job.covers(subscription.scope) and turn.owner.scope.instance and not job.stopped:
                self._attach(subscription, job)

    def take(self, subscription: Subscription) -> Target:
        """Return the next instance to read. The caller must unpin it."""
        target = subscription.unread.popleft()
        if len(subscription.unread) == PAUSE_AT - 1:
            self._caught_up.notify_all()
            if subscription.order is Order.MISSING:
                self.reconsider()
        return target

    def lose(self, subscription: Subscription, target: Target) -> None:
        """Record that the cache lacks an instance after all. The session must order it again."""
        subscription.lose(target)
        self._suspend(subscription)

    def outdate(self, target: Target) -> None:
        """Record that an instance was stored, so the jobs under way may bring an old copy."""
        for job in self._turns:
            job.outdate(target)
        for subscription in self._subscribed_to(target):
            subscription.outdated = True

    def deliver(
        self, target: Target, jobs: Sequence[RetrieveJob], *, whole: bool, outdated: bool = False
    ) -> bool:
        """Offer an instance to all who want it, and return whether the cache should take it.

        `jobs` are those that asked for it. An outdated copy only shows that the instance exists.
        """
        if not outdated and all(target in job.received for job in jobs):
            return False
        for job in () if outdated else jobs:
            job.add(target, whole=whole)
            if len(job.received) == 1:
                self._turns[job].first_arrival = _now()
        paced = self._readers_behind(jobs)
        for subscription in self._subscribed_to(target):
            # A reader that is far behind must not hold up the others.
            if outdated or (subscription not in paced and subscription.is_behind(_SKIP_AT)):
                subscription.expect([target])
            else:
                subscription.offer(target)
        return not outdated

    async def pace(self, jobs: Sequence[RetrieveJob]) -> None:
        """Hold the PACS back until the readers catch up, and stop the jobs if they are late."""
        if not self._readers_behind(jobs):
            return
        deadline = _now() + self._timings.hold_back
        with ExitStack() as stack:
            for job in jobs:
                stack.enter_context(job.progress.paused())
            while self._readers_behind(jobs) and not all(job.stopped for job in jobs):
                if (left := deadline - _now()) <= 0:
                    for job in jobs:
                        self._stop(job, patience=0)
                    self.reconsider()
                await self._caught_up.wait_at_most(left)

    def reconsider(self) -> None:
        """Have `_dispatch` run soon. Requests that come together are then served together."""
        self._wake_at(-inf)

    def close(self) -> None:
        """Start no more jobs."""
        self._ordered.clear()
        if self._timer:
            self._timer.cancel()

    def _subscribed_to(self, target: Target) -> Iterator[Subscription]:
        for scope in (target, target.its_series, Target(target.study)):
            yield from self._subscriptions.get(scope, ())

    def _dispatch(self) -> None:
        self._timer, self._due, now = None, inf, _now()
        for job in list(self._turns):
            self._supervise(job, now)
        for subscription in self._ordered:
            self._join(subscription)
        slots, queue = self._pool.transfer_slots, self._queue(now)
        while queue and sum(job.reply is None for job in self._turns) < slots:
            self._start(*queue[0], now)
            queue = self._queue(now)
        starved = [s for s, _ in queue if not s.prefetch and (s.scope.instance or not s.jobs)]
        self.starved = len(starved)
        for subscription in starved:
            self._limit_wait(subscription, now)
        if starved or self._pool.is_blocked:
            self._give_way(now)

    def _queue(self, now: float) -> list[tuple[Subscription, JobPlan]]:
        """Return the subscriptions that could use a new job, with the most deserving first."""
        queue, jobs, slots = [], list(self._turns), self._pool.transfer_slots
        for subscription in self._ordered:
            plan = self.planner.plan(subscription, jobs, slots)
            if plan and plan.not_before > now:
                self._wake_at(plan.not_before)
            elif plan:
                queue.append((subscription, plan))
        return sorted(queue, key=lambda entry: _rank(entry[0]))

    def _start(self, owner: Subscription, plan: JobPlan, now: float) -> None:
        uids = self.planner.uids(owner, plan, self._ordered)
        job = RetrieveJob(plan.scope, uids, self.reconsider)
        task = self._tasks.start(self._run(job), "retrieve")
        task.add_done_callback(lambda _: self._on_end(job))
        self._turns[job] = _Turn(task, owner, now)
        self.started += 1
        owner.waiting_since = now
        self._attach(owner, job)
        for subscription in self._ordered:
            self._join(subscription)

    def _join(self, subscription: Subscription) -> None:
        """Subscribe to each job that brings something that was ordered."""
        for job in self._turns:
            too_narrow = job.granularity < subscription.granularity
            if too_narrow or job in subscription.jobs or not job.is_open:
                continue
            if subscription.order is Order.EVERYTHING:
                useful = job.covers(subscription.scope) and not (subscription.jobs or job.outdated)
            else:
                useful = subscription.needs(job)
            if useful:
                self._attach(subscription, job)

    def _attach(self, subscription: Subscription, job: RetrieveJob) -> None:
        subscription.jobs.append(job)
        self._turns[job].subscribers.append(subscription)
        if job.state is not JobState.QUEUED:
            subscription.joined_late.append(job)
        if subscription.order is Order.EVERYTHING:
            for target in sorted(filter(subscription.scope.holds, job.received)):
                subscription.offer(target)

    def _supervise(self, job: RetrieveJob, now: float) -> None:
        """Stop a job that is unwanted or does harm, and abort one that doesn't stop."""
        turn = self._turns[job]
        read = any(map(self._cache.is_pinned, job.arriving))
        if turn.subscribers or read:
            turn.unwanted_since = None
        elif turn.unwanted_since is None:
            turn.unwanted_since = now
        if job.has_surplus:
            self._capabilities.note_surplus(job.granularity)
        splitting = any(s.splitting and s.order is Order.MISSING for s in turn.subscribers)
        replaced = splitting and job.uids is None and Granularity.LIST in self._capabilities.proven
        if job.has_surplus and job.uids:
            self._stop(job, _SURPLUS_SECONDS)
        if replaced and self._can_give_way(job):
            self._stop(job)
        since = turn.unwanted_since
        if since is not None and self._is_due(since + UNWANTED_SECONDS, now):
            self._stop(job)
        if read and (job.stopped or not turn.subscribers):
            # An instance that someone reads is never cut. Its reader leaves without telling us.
            self._wake_at(now + UNWANTED_SECONDS)
        elif self._is_due(turn.abort_at, now):
            turn.abort_at = inf
            turn.task.cancel()
        for subscription in turn.subscribers:
            subscription.changed.notify_all()

    def _stop(self, job: RetrieveJob, patience: float | None = None) -> None:
        patience = self._timings.cancel if patience is None else patience
        if (turn := self._turns.get(job)) and not job.stopped:
            turn.abort_at = _now() + (patience if job.state is JobState.RUNNING else 0)
            job.stop()
            self._caught_up.notify_all()
            self._wake_at(turn.abort_at)

    def _give_way(self, now: float) -> None:
        """Stop the longest job that can go on later, so that someone else gets its association."""
        holders = [job for job in self._turns if job.reply is None]
        if any(job.stopped and not job.arriving for job in holders):
            return
        for job in filter(self._can_give_way, holders):  # They are in the order of their starts.
            if self._is_due(self._turns[job].started + self._timings.turn, now):
                self._stop(job)
                return

    def _can_give_way(self, job: RetrieveJob) -> bool:
        """Return whether a job has made progress, and the rest could be fetched by UID."""
        if job.state is not JobState.RUNNING or not job.received or job.has_all:
            return False
        if job.uids is not None:
            return True
        return self._capabilities.granularity is Granularity.LIST and all(
            s.resumable and s.granularity is Granularity.LIST and (s.counted or job.announced)
            for s in self._turns[job].subscribers
        )

    def _limit_wait(self, subscription: Subscription, now: float) -> None:
        """Fail a request whose queue stands still. A long queue that moves is no overload."""
        patience = self._pool.patience
        since = max(subscription.waiting_since, self._moved_at)
        if not subscription.jobs and self._is_due(since + patience, now):
            subscription.failure = Overloaded(patience)
            self._suspend(subscription)

    def _on_end(self, job: RetrieveJob) -> None:
        turn, now = self._turns.pop(job), _now()
        if job.reply is None and not job.stopped:
            job.answer(JobReply(ArchiveFault("A retrieve failed. The gateway's log says why.")))
        job.finish()
        if job.has_surplus:
            self._capabilities.note_surplus(job.granularity)
        elif job.result.is_clean and job.received and (job.uids is None or job.has_all):
            self._capabilities.note_exact(job.granularity)
        if turn.first_arrival is not None:
            self._moved_at = now
            timing = turn.first_arrival - turn.started, now - turn.first_arrival
            turn.owner.batch = next_batch(
                turn.owner.batch, len(job.received), *timing, self._timings.job
            )
        for subscription in turn.subscribers:
            subscription.jobs.remove(job)
            subscription.waiting_since = now
            if job.covers(subscription.scope) or subscription.needs(job):
                subscription.ended.append(job)
                self._suspend(subscription)
            subscription.changed.notify_all()
        self.reconsider()

    def _suspend(self, subscription: Subscription) -> None:
        subscription.order = Order.NOTHING
        self._ordered.pop(subscription, None)
        subscription.changed.notify_all()

    def _readers_behind(self, jobs: Sequence[RetrieveJob]) -> set[Subscription]:
        """Return the jobs' readers if every one of them is behind, and else none."""
        if not self._cache.crowded:
            return set()
        turns = (self._turns[job] for job in jobs if job in self._turns)
        readers = {s for turn in turns for s in turn.subscribers if not s.prefetch}
        return readers if all(s.is_behind(PAUSE_AT) for s in readers) else set()

    def _is_due(self, deadline: float, now: float) -> bool:
        """Return whether a deadline has passed. If not, dispatch again when it does."""
        if now < deadline:
            self._wake_at(deadline)
        return now >= deadline

    def _wake_at(self, when: float) -> None:
        if when >= self._due:
            return
        if self._timer:
            self._timer.cancel()
        loop, self._due = asyncio.get_running_loop(), when
        if when <= loop.time():
            self._timer = loop.call_soon(self._dispatch)
        else:
            self._timer = loop.call_at(when + 0.001, self._dispatch)  # uvloop rounds to 1 ms.


def _rank(subscription: Subscription) -> tuple[bool, int, float]:
    """Return the key by which subscriptions get their turns: the least comes first."""
    if subscription.scope.instance:
        return False, 0, subscription.waiting_since - _HEAD_START_SECONDS
    return subscription.prefetch, len(subscription.jobs), subscription.waiting_since


def _now() -> float:
    return asyncio.get_running_loop().time()
