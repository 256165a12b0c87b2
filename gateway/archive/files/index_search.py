"""A search of the index."""

from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from sqlite3 import Connection
from typing import TypeVar

import msgspec

from gateway.archive.database import Database, Work
from gateway.archive.files import candidates, index, omissions
from gateway.archive.instance import Instance
from gateway.dicom import tags
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import matches
from gateway.errors import NotFound
from gateway.notices import Code, Notice, Notices

T = TypeVar("T")

_PAGE = 128
_decode = msgspec.json.Decoder(Record).decode


class IndexSearch:
    """One search, which lists a level at a time for `gateway.archive.hierarchy.walk`.

    Each read of the index also asks what is pending at that moment. So whatever changes during
    the search, a match that it lacks leaves a notice.
    """

    def __init__(
        self,
        query: Query,
        db: Database,
        open_instance: Callable[[Target], AbstractAsyncContextManager[Instance]],
        require_ready: Callable[[], None],
    ) -> None:
        self.notices = Notices()
        self._query = query
        self._db = db
        self._open_instance = open_instance
        self._require_ready = require_ready
        self._studies = query.uids_at(Level.STUDY)
        self._patients: dict[Level, list[str] | None] = {Level.STUDY: None}
        """For each level, the keys of the only patient to list, if the row above it is split."""

    def children(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        return self._instances(parents) if level is Level.INSTANCE else self._rows(level, parents)

    async def _rows(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        keys, names = self._query.keys_at(level), set(map(record.key, self._query.tags_at(level)))
        rows = partial(candidates.rows, query=self._query, level=level, parents=parents)
        patients, after, latest = self._patients[level], "", None
        while True:
            page = await self._read(partial(rows, patients=patients, after=after))
            for row in page:
                if row.part != latest and matches(keys, found := self._decode(row.record)):
                    latest = row.part  # A person's further rows, for other IDs, follow at once.
                    self._patients[Level(level + 1)] = row.patient_keys if row.split else None
                    if row.split:
                        self.notices.add(Notice(Code.SEVERAL_PATIENTS))
                    if row.damaged:
                        self.notices.add(Notice(Code.DAMAGED))
                    yield {name: found[name] for name in names & found.keys()}
            if candidates.is_last_page(page):
                return
            after = page[-1].place

    async def _instances(self, parents: Record) -> AsyncGenerator[Record, None]:
        keys, wanted = self._query.keys_at(Level.INSTANCE), self._query.tags_at(Level.INSTANCE)
        names, unlisted = set(map(record.key, wanted)), wanted - levels.LISTED[Level.INSTANCE]
        async for text in self._instance_records(parents):
            found = self._decode(text)
            if unlisted:
                try:
                    found |= await self._read_file(found, unlisted)
                except NotFound:
                    continue  # It has been removed since.
                except omissions.IndexIncomplete:
                    self.notices.add(Notice(Code.CHANGING))
                    continue
            if matches(keys, found):
                yield {name: found[name] for name in names & found.keys()}

    async def _instance_records(self, parents: Record) -> AsyncGenerator[bytes, None]:
        series = Target(record.text_of(parents, tags.STUDY), record.text_of(parents, tags.SERIES))
        uids, patients = self._query.uids_at(Level.INSTANCE), self._patients[Level.INSTANCE]
        targets = [series] if uids is None else [series._replace(instance=uid) for uid in uids]
        for target in targets:
            ids = await self._read(partial(index.ids, target=target, patients=patients))
            for start in range(0, len(ids), _PAGE):
                page = ids[start : start + _PAGE]
                texts = await self._db.read(partial(candidates.instance_records, ids=page))
                if len(texts) < len(page):
                    self.notices.add(Notice(Code.CHANGING))
                for number in filter(texts.__contains__, page):
                    yield texts[number]

    async def _read(self, work: Work[T]) -> T:
        def with_notices(db: Connection) -> tuple[T, list[Notice]]:
            return work(db), omissions.search_notices(db, self._studies)

        result, notices = await self._db.read(with_notices)
        self._require_ready()  # The index may have been emptied for a rebuild.
        self.notices.add(*notices)
        return result

    def _decode(self, text: bytes) -> Record:
        try:
            return _decode(text)
        except ValueError as error:
            raise self._db.report_damage() from error

    async def _read_file(self, found: Record, wanted: set[int]) -> Record:
        """Return attributes that the index doesn't keep. Bulk data comes out empty."""
        target = Target(*(record.text_of(found, level.uid) for level in Level))
        async with self._open_instance(target) as instance:
            builder = record.Builder()
            async for events in instance.select(wanted, BulkRules().is_bulk, max(wanted)):
                builder.add(events)
            return builder.close()
