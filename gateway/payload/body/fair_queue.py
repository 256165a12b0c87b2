"""The order in which waiting requests are given memory."""

import asyncio
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter


@dataclass(eq=False, slots=True)
class Waiter:
    """A request for some bytes."""

    client: str
    size: int
    granted: asyncio.Future[None]
    rank: float = 0
    """Its place among its client's waiters. The lowest goes first."""


@dataclass(slots=True)
class _Flow:
    """The waiters of one client."""

    served: float
    """The bytes that it was granted, counted from the queue's clock at its arrival."""
    clock: float = 0
    waiters: list[Waiter] = field(default_factory=list)


class FairQueue:
    """A weighted fair queue, first between clients and then between one client's requests.

    A clock counts the bytes that each would have had by now under equal shares. Whoever would
    finish first under equal shares goes first. So a small request passes large ones, a client gains
    nothing by asking many times, and nobody is passed for ever. Only clients that have a waiter are
    remembered.
    """

    def __init__(self) -> None:
        self._flows: dict[str, _Flow] = {}
        self._clock = 0.0

    def __bool__(self) -> bool:
        return bool(self._flows)

    def __len__(self) -> int:
        return sum(len(flow.waiters) for flow in self._flows.values())

    def add(self, waiter: Waiter) -> None:
        flow = self._flows.setdefault(waiter.client, _Flow(self._clock))
        waiter.rank = flow.clock + waiter.size
        insort(flow.waiters, waiter, key=attrgetter("rank"))

    def first(self, is_eligible: Callable[[str], bool]) -> Waiter | None:
        """Return the waiter whose turn it is, among the clients that are eligible."""
        flows = [flow for client, flow in self._flows.items() if is_eligible(client)]
        if not flows:
            return None
        return min(flows, key=lambda flow: flow.served + flow.waiters[0].size).waiters[0]

    def serve(self, waiter: Waiter) -> None:
        """Remove a waiter that has been granted its bytes."""
        flow = self._flows[waiter.client]
        flow.served += waiter.size
        flow.clock += waiter.size / len(flow.waiters)
        self._clock += waiter.size / len(self._flows)
        self.remove(waiter)

    def remove(self, waiter: Waiter) -> None:
        waiters = self._flows[waiter.client].waiters
        waiters.remove(waiter)
        if not waiters:
            del self._flows[waiter.client]
