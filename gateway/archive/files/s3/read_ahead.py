"""Reading ahead across the instances of an answer, which hides the time of each request."""

from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing

from gateway import limits
from gateway.archive.contract import Instances
from gateway.archive.files.s3.instance import ObjectInstance
from gateway.archive.files.s3.source import HEAD_BYTES, ObjectSource

MEMORY_BYTES = 32 * limits.MIB
"""The memory for reading ahead, which all the answers from one bucket share."""
OBJECTS = 24
"""The number of objects that one answer may fetch at once."""
_OBJECT_BYTES = 4 * limits.MIB  # The rest of a larger object takes longer than a request does.


class ReadAhead:
    """The memory for reading ahead, and the passes over listings that use it.

    A pass prefetches as much of its next instances as its caller read of the last one, so one that
    reads nothing, or only headers, costs no more than that. The passes together reserve at most
    `MEMORY_BYTES` and one instance, in equal shares. None waits for memory: it reads as it goes.
    """

    def __init__(self) -> None:
        self.reserved = 0
        self.users = 0
        """The number of passes that have memory reserved."""

    async def over(self, instances: AsyncGenerator[ObjectInstance, None]) -> Instances:
        """Yield and hold each of some instances, whose sources are not yet in use."""
        with closing(_Window(self)) as window:
            async with aclosing(instances):
                async for instance in instances:
                    window.add(instance)
                    while window and not window.has_room:
                        yield window.first
                        window.advance()
            while window:
                yield window.first
                window.advance()


class _Window:
    """The instances of one pass that are held: the one being read, and those being prefetched."""

    def __init__(self, memory: ReadAhead) -> None:
        self._memory = memory
        self._held: deque[tuple[ObjectInstance, int]] = deque()
        self._reserved = 0
        self._wanted = 0
        """The number of bytes to prefetch of each instance."""

    def __bool__(self) -> bool:
        return bool(self._held)

    @property
    def first(self) -> ObjectInstance:
        return self._held[0][0]

    @property
    def has_room(self) -> bool:
        """Whether to prefetch another instance before the first is read."""
        share = MEMORY_BYTES // max(self._memory.users, 1)
        has_memory = self._reserved < share and self._memory.reserved < MEMORY_BYTES
        return bool(self._wanted) and has_memory and len(self._held) < OBJECTS

    def add(self, instance: ObjectInstance) -> None:
        source, weight = instance.source.__enter__(), 0
        if self.has_room:
            source.prefetch(length := min(self._wanted, source.size))
            weight = length + instance.description.weight
        self._held.append((instance, weight))
        self._reserve(weight)

    def advance(self) -> None:
        """Let go of the first instance, and learn from how it was read."""
        instance, weight = self._held.popleft()
        self._wanted = _worth_prefetching(instance.source)
        instance.source.__exit__()
        self._reserve(-weight)

    def close(self) -> None:
        while self._held:
            self.advance()

    def _reserve(self, size: int) -> None:
        self._memory.users += bool(self._reserved + size) - bool(self._reserved)
        self._memory.reserved += size
        self._reserved += size


def _worth_prefetching(last: ObjectSource) -> int:
    if not last.reach:
        return 0
    is_header = last.reach < last.size // 2
    return min(max(last.reach, HEAD_BYTES), _OBJECT_BYTES) if is_header else _OBJECT_BYTES
