"""What the searches of all archives share: the walk down the levels, and the order of studies."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from gateway.dicom import tags
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import moment
from gateway.io.pacing import checkpoint

Children = Callable[[Level, Record], AsyncGenerator[Record, None]]
"""A function that yields the matching records at a level, given their parents' attributes."""

NEWEST_FIRST = str.maketrans("0123456789", "9876543210")
"""The translation of a date and time into a key that sorts the latest first."""


def study_place(found: Record) -> str:
    """Return the text by which a study sorts under `SortOrder.NEWEST_FIRST`."""
    day = moment("DA", record.text_of(found, levels.STUDY_DATE) or "0")
    time = moment("TM", record.text_of(found, levels.STUDY_TIME) or "0")
    return f"{(day + time).translate(NEWEST_FIRST)} {record.text_of(found, tags.STUDY)}"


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
