"""A hierarchical search, for any archive that can list one level at a time."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from gateway.dicom.query import Level, Query
from gateway.dicom.record import Record
from gateway.io.pacing import checkpoint

Children = Callable[[Level, Record], AsyncGenerator[Record, None]]
"""A function that yields the matching records at a level, given their parents' attributes."""


async def walk(
    query: Query, children: Children, level: Level = Level.STUDY, parents: Record | None = None
) -> AsyncGenerator[Record, None]:
    """Yield each match of the query, merged with the records of its parents."""
    async with aclosing(children(level, parents or {})) as records:
        async for found in records:
            await checkpoint()
            merged = (parents or {}) | found
            if level == query.level:
                yield merged
                continue
            async with aclosing(walk(query, children, Level(level + 1), merged)) as below:
                async for match in below:
                    yield match
