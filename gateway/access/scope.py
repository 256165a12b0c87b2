"""Searches that are limited to the studies in a token's scope."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace

from gateway.archive.contract import Archive, Matches
from gateway.dicom import tags
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Key, Query
from gateway.dicom.values import is_uid
from gateway.notices import Code, Notice

# Number of Patient Related Studies, Series and Instances, which count other studies too.
_PATIENT_COUNTS = frozenset({0x00201200, 0x00201202, 0x00201204})
_PATIENT_COUNT_KEYS = frozenset(map(record.key, _PATIENT_COUNTS))


@asynccontextmanager
async def search_within(
    archive: Archive, query: Query, studies: frozenset[str]
) -> AsyncIterator[Matches]:
    """Search the archive, and yield only the matches that belong to `studies`.

    Paging and counting come after this, so they reveal nothing about other studies.
    """
    uids = sorted(filter(is_uid, studies))
    if not uids:  # A key with no values would match every study.
        yield Matches(_no_records())
        return
    keys = (key for key in query.keys if key.path[0] not in _PATIENT_COUNTS)
    narrowed = replace(query, keys=(*keys, Key.parse((tags.STUDY,), uids)))
    async with archive.search(narrowed) as matches:
        if _PATIENT_COUNTS & query.required:  # It holds the keys, and each `includefield`.
            matches.notices.add(Notice(Code.PATIENT_COUNTS_HIDDEN))
        yield replace(matches, records=_in_scope(matches.records, studies))


async def _in_scope(
    records: AsyncGenerator[Record, None], studies: frozenset[str]
) -> AsyncGenerator[Record, None]:
    """Yield the records of `studies`, without the counts that cover a patient's other studies.

    The query already names the studies, but a PACS may ignore that key.
    """
    async with aclosing(records):
        async for found in records:
            if record.text_of(found, tags.STUDY) in studies:
                yield {
                    name: value for name, value in found.items() if name not in _PATIENT_COUNT_KEYS
                }


async def _no_records() -> AsyncGenerator[Record, None]:
    none: tuple[Record, ...] = ()
    for found in none:
        yield found
