"""A search of the catalog. No key reaches the archive, so none can match a real value."""

import json
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, replace
from sqlite3 import Connection
from typing import Any

from gateway.archive.contract import Archive
from gateway.archive.database import IN_LIST, Database
from gateway.archive.deidentified import catalog
from gateway.archive.deidentified.records import RecordCleaner
from gateway.archive.deidentified.redaction import redacted_notices, redacting
from gateway.archive.hierarchy import target_of
from gateway.dicom import tags
from gateway.dicom.deidentify import marks
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import ISSUER
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import matches
from gateway.notices import Code, Notice, Notices

_SELECT = {
    Level.STUDY: """SELECT place, record, patient, real_patient, notices
        FROM studies JOIN members USING (study) WHERE 1""",
    Level.SERIES: "SELECT place, record, instances FROM series WHERE instances",
    Level.INSTANCE: """SELECT place, record, real_study, real_series, real_instance
        FROM instances JOIN members USING (study) WHERE NOT withheld""",
}


def only_patient(query: Query) -> str | None:
    """Return the only pseudonym that can match, or None if any can."""
    ids = (key.values[0] for key in query.keys_at(Level.STUDY) if key.path == (levels.PATIENT_ID,))
    return next((each for each in ids if not set(each) & set("*?")), None)


@dataclass(eq=False, repr=False)
class CatalogSearch:
    """One search, which lists a level at a time for `gateway.archive.hierarchy.walk`."""

    _query: Query
    _db: Database
    _archive: Archive
    _cleaner: RecordCleaner
    notices: Notices

    def __post_init__(self) -> None:
        self._patient = self._real_patient_id = ""  # of the latest study
        self._withheld = 0

    def real_patient_id(self, _: Record) -> str:
        """Return the real Patient ID of the latest match."""
        return self._real_patient_id

    async def children(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        keys, names = self._query.keys_at(level), set(map(record.key, self._query.tags_at(level)))
        reader = (self._studies, self._series, self._instances)[level]
        async with aclosing(reader(parents)) as candidates:
            async for found in candidates:
                if matches(keys, found):
                    yield {name: found[name] for name in names & found.keys()}

    async def _studies(self, parents: Record) -> AsyncGenerator[Record, None]:
        query, counted = self._query, set[str]()
        async for page in self._pages(Level.STUDY, parents):
            for _, text, patient, real_id, notices in page:
                found = self._db.decode(text)
                if not matches(query.keys_at(Level.STUDY), found):
                    continue
                self._patient, self._real_patient_id = patient, real_id
                self.notices.add(*catalog.unpacked_notices(notices))
                study = record.text_of(found, tags.STUDY)
                if query.uids_at(Level.STUDY) is not None and study not in counted:
                    counted.add(study)
                    await self._count_withheld(study)
                yield found

    async def _series(self, parents: Record) -> AsyncGenerator[Record, None]:
        async for page in self._pages(Level.SERIES, parents):
            for _, text, count in page:
                yield self._db.decode(text) | record.attribute(levels.SERIES_INSTANCE_COUNT, count)

    async def _instances(self, parents: Record) -> AsyncGenerator[Record, None]:
        unlisted = self._query.tags_at(Level.INSTANCE) - levels.LISTED[Level.INSTANCE]
        wanted = self._cleaner.surviving(unlisted) | unlisted & marks.TAGS
        async for page in self._pages(Level.INSTANCE, parents):
            further = {}
            if wanted:
                further = await self._ask_archive(page[0][2:4], [row[4] for row in page], wanted)
            for _, text, _, _, real in page:
                if not wanted or real in further:  # Otherwise it has been removed since.
                    yield self._db.decode(text) | further.get(real, {})

    async def _ask_archive(
        self, series: tuple[str, ...], uids: list[str], wanted: frozenset[int]
    ) -> dict[str, Record]:
        """Return attributes that the catalog doesn't keep, de-identified, by real instance UID."""
        query = Query.parse(Level.INSTANCE, series, [("SOPInstanceUID", uid) for uid in uids])
        required = wanted | {levels.PATIENT_ID, ISSUER, *(level.uid for level in Level)}
        query, cleaner, further = replace(query, required=required), self._cleaner, {}
        with redacting():
            async with self._archive.search(query) as found, aclosing(found.records) as records:
                async for real in records:
                    patient = cleaner.pseudonyms.patient_of(real)
                    further[target_of(real).instance] = cleaner.clean(real, patient, wanted)
        self.notices.add(*redacted_notices(found.notices))
        return further

    async def _pages(self, level: Level, parents: Record) -> AsyncGenerator[list[Any], None]:
        conditions = dict(self._narrowing(level, parents))
        where = " AND ".join([_SELECT[level], "place > ?", *conditions])

        def read(db: Connection, after: str) -> list[Any]:
            query = f"{where} ORDER BY place LIMIT {catalog.PAGE}"
            return db.execute(query, [after, *conditions.values()]).fetchall()

        after = ""
        while page := await self._db.read(read, after):
            yield page
            if len(page) < catalog.PAGE:
                return
            after = page[-1][0]

    def _narrowing(self, level: Level, parents: Record) -> Iterator[tuple[str, str]]:
        """Yield SQL conditions that every match meets, each with its parameter."""
        column = level.name.lower()
        for other in Level:
            name, uids = other.name.lower(), self._query.uids_at(other)
            if other < level:
                yield f"{name} = ?", record.text_of(parents, other.uid)
            elif uids is not None and other == level:
                yield f"{name} {IN_LIST}", json.dumps(uids)
            elif uids is not None:
                below = f"SELECT {column} FROM {('', 'series', 'instances')[other]}"
                yield f"{column} IN ({below} WHERE {name} {IN_LIST})", json.dumps(uids)
        if level > Level.STUDY:
            yield "patient = ?", self._patient
        if level is Level.STUDY and (patient := only_patient(self._query)):
            yield "patient = ?", patient

    async def _count_withheld(self, study: str) -> None:
        series = "".join(self._query.scope[1:])
        if count := await self._db.read(catalog.count_withheld, study, series):
            self._withheld += count
            self.notices.add(Notice(Code.WITHHELD, self._withheld))
