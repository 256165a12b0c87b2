"""Work on several items at once, with results in order and in bounded memory."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_AHEAD = 8
"""How many items each worker may finish while an earlier one is still at work."""


async def in_parallel(
    work: Callable[[T], Awaitable[R]], items: Iterable[T] | AsyncIterable[T], workers: int
) -> AsyncGenerator[R, None]:
    """Yield the result of `work` for each item. Closing the generator cancels what is left."""
    free = asyncio.Semaphore(workers)
    tasks: deque[asyncio.Task[R]] = deque()

    async def run(item: T) -> R:
        async with free:
            return await work(item)

    try:
        async for item in items if isinstance(items, AsyncIterable) else _each(items):
            tasks.append(asyncio.create_task(run(item)))
            while tasks and (tasks[0].done() or len(tasks) >= _AHEAD * workers):
                yield await tasks.popleft()
        while tasks:
            yield await tasks.popleft()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _each(items: Iterable[T]) -> AsyncGenerator[T, None]:
    for item in items:
        yield item
