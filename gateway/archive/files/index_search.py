"""A search of the index."""

import json
from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from sqlite3 import Connection

from gateway.archive.contract import SeveralPatients
from gateway.archive.database import Database, P, T, Work
from gateway.archive.files import candidates, index, omissions
from gateway.archive.files.scheduler import Scheduler
from gateway.archive.hierarchy import target_of
from gateway.archive.instance import Instance
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import IDENTIFIER, PatientIdentity
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import matches
from gateway.errors import NotFound
from gateway.notices import Code, Notice, Notices

_ATTEMPTS = 4


@dataclass(eq=False, repr=False)
class IndexSearch:
    """One search, which lists a level at a time for `gateway.archive.hierarchy.walk`.

    Each read of the index also asks what is pending at that moment, and waits for files that are
    missing, since they may only have moved. If they stay missing, a search that names their study
    gets a notice. Any other takes them for removed, so that a busy storage can still be searched.
    """

    _query: Query
    _db: Database
    _open_instance: Callable[[Target], AbstractAsyncContextManager[Instance]]
    _open_row: Callable[[int], AbstractAsyncContextManager[Instance]]
    _scheduler: Scheduler

    def __post_init__(self) -> None:
        self.notices = Notices()
        self._waits_for_missing = True
        self._studies = self._query.uids_at(Level.STUDY)
        self._patients: dict[Level, list[str] | None] = {Level.STUDY: None}
        """For each level, the keys of the only patient to list, if the row above it is split."""

    def children(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        return self._instances(parents) if level is Level.INSTANCE else self._rows(level, parents)

    async def _rows(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        keys, names = self._query.keys_at(level), set(map(record.key, self._query.tags_at(level)))
        patients, after, latest = self._patients[level], "", None
        while True:
            page = await self._read(candidates.rows, self._query, level, parents, patients, after)
            for row in page:
                part = row.uid, row.patients  # the same in the rows for one patient's several IDs
                if part != latest and matches(keys, found := self._db.decode(row.record)):
                    latest = part  # A person's further rows, for other IDs, follow at once.
                    self._patients[Level(level + 1)] = (
                        json.loads(row.patients) if row.split else None
                    )
                    if row.split:
                        self.notices.add(Notice(Code.SEVERAL_PATIENTS))
                    if row.damaged:
                        self.notices.add(Notice(Code.DAMAGED))
                    yield {name: found[name] for name in names & found.keys()}
            if len(page) < candidates.PAGE:
                return
            after = page[-1].place

    async def _instances(self, parents: Record) -> AsyncGenerator[Record, None]:
        keys, wanted = self._query.keys_at(Level.INSTANCE), self._query.tags_at(Level.INSTANCE)
        names, unlisted = set(map(record.key, wanted)), wanted - levels.LISTED[Level.INSTANCE]
        async for number, text in self._instance_records(parents):
            found = self._db.decode(text)
            if unlisted:
                try:
                    found |= await self._read_file(number, found, unlisted)
                except NotFound:
                    continue  # It has been removed since.
                except omissions.IndexIncomplete:
                    self.notices.add(Notice(Code.CHANGING))
                    continue
            if matches(keys, found):
                yield {name: found[name] for name in names & found.keys()} | _own_id(found, parents)

    async def _instance_records(self, parents: Record) -> AsyncGenerator[tuple[int, bytes], None]:
        series = target_of(parents).its_series
        uids, patients = self._query.uids_at(Level.INSTANCE), self._patients[Level.INSTANCE]
        targets = [series] if uids is None else [series._replace(instance=uid) for uid in uids]
        for target in targets:
            ids = await self._read(index.ids, target, patients)
            listed, done = set[str](), 0
            while page := ids[done : done + candidates.PAGE]:
                rows = await self._db.read(candidates.instance_records, page)
                for number in filter(rows.__contains__, page):
                    uid, text = rows[number]
                    if uid not in listed:
                        listed.add(uid)
                        yield number, text
                done += len(page)
                if len(rows) < len(page):  # A file has gone, and another may have taken its place.
                    known = set(ids)
                    ids.extend(
                        n for n in await self._read(index.ids, target, patients) if n not in known
                    )

    async def _read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        def with_omissions(db: Connection) -> tuple[T, list[Notice], int, int]:
            notices = omissions.search_notices(db, self._studies)
            missing, found = omissions.last_missing(db, self._studies), omissions.count_found(db)
            return work(db, *args, **kwargs), notices, missing, found

        for _ in range(_ATTEMPTS):
            result, notices, missing, found = await self._db.read(with_omissions)
            if not missing:
                break
            if self._waits_for_missing:
                self._waits_for_missing = await self._scheduler.search_for_missing()
            if await self._db.read(omissions.count_found) == found:
                if self._studies is not None and not self._waits_for_missing:
                    notices.append(Notice(Code.CHANGING))
                break
        else:
            notices.append(Notice(Code.CHANGING))
        self._scheduler.require_ready()  # The index may have been emptied for a rebuild.
        self.notices.add(*notices)
        return result

    async def _read_file(self, number: int, found: Record, wanted: set[int]) -> Record:
        """Return attributes that the index doesn't keep."""
        try:
            async with self._open_instance(target_of(found)) as instance:
                return await _attributes(instance, wanted)
        except SeveralPatients:
            async with self._open_row(number) as copy:
                return await _attributes(copy, wanted)


async def _attributes(instance: Instance, wanted: set[int]) -> Record:
    """Return some attributes of an instance. Bulk data comes out empty."""
    builder = record.Builder()
    async for events in instance.select(wanted, BulkRules().is_bulk, max(wanted)):
        builder.add(events)
    return builder.close()


def _own_id(found: Record, parents: Record) -> Record:
    """Return an instance's ID and issuer, if its study was found under another of its patient's."""
    own, listed = PatientIdentity.of(found), PatientIdentity.of(parents)
    if not own.id or (own.id == listed.id and own.has_issuer_of(listed) is not False):
        return {}
    return {
        name: found.get(name, {"vr": "LO"}) for name in IDENTIFIER & (parents.keys() | found.keys())
    }
