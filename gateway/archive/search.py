"""Walks from studies down to the level of a search, for any archive that can list one level."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from gateway.dicom.query import Level, Query
from gateway.dicom.record import Record
from gateway.io.pacing import checkpoint

Children = Callable[[Level, Record], AsyncGenerator[Record, None]]
"""Given a level and all that is known of its parents: the records there that meet their keys."""


async def walk(
    query: Query, children: Children, level: Level = Level.STUDY, parents: Record | None = None
) -> AsyncGenerator[Record, None]:
    """Each match, merged with its parents."""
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
