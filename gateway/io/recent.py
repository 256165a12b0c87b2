"""Answers that hold for a few seconds, and are renewed before anyone has to wait for them."""

from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Generic, TypeVar

from cachetools import LRUCache

from gateway.errors import GatewayError
from gateway.io.tasks import SingleFlight, Supervisor

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
_RENEWED_AFTER = 5 / 9


@dataclass(slots=True)
class _Answer(Generic[V]):
    value: V
    asked: float
    is_renewed: bool = False


class Recent(Generic[K, V]):
    """The latest answer for each of a bounded number of keys. Its age counts from the question.

    Concurrent callers share one question. An answer that is used late in its life is asked for
    again in the background, once.
    """

    def __init__(
        self,
        ask: Callable[[K], Awaitable[V]],
        lifetime: Callable[[], float],
        tasks: Supervisor,
        room: int,
        size_of: Callable[[V], int] = lambda _: 1,
    ) -> None:
        self._ask = ask
        self._lifetime = lifetime
        self._tasks = tasks
        self._answers: LRUCache[K, _Answer[V]] = LRUCache(
            room, lambda answer: min(size_of(answer.value), room)
        )
        self._questions = SingleFlight[V]()
        self._forgotten = 0.0

    def peek(self, key: K) -> V | None:
        """Return the answer if it still holds, without waiting."""
        if not (answer := self._answers.get(key)):
            return None
        age, lifetime = monotonic() - answer.asked, self._lifetime()
        if age >= lifetime:
            return None
        if age >= lifetime * _RENEWED_AFTER and not answer.is_renewed:
            answer.is_renewed = True
            self._tasks.start(self._renew(key), "renewal of an answer")
        return answer.value

    async def get(self, key: K) -> V:
        value = self.peek(key)
        return await self.ask(key) if value is None else value

    async def ask(self, key: K) -> V:
        """Return a new answer."""
        return await self._questions.run(key, partial(self._record, key))

    def forget(self, key: K) -> None:
        """Record a change, so that no later caller gets an answer from before it."""
        self._answers.pop(key, None)
        self._questions.detach()
        self._forgotten = monotonic()

    async def _renew(self, key: K) -> None:
        with suppress(GatewayError):  # Whoever needs the answer will meet the failure.
            await self.ask(key)

    async def _record(self, key: K) -> V:
        asked = monotonic()
        value = await self._ask(key)
        if asked > self._forgotten:
            self._answers[key] = _Answer(value, asked)
        return value
