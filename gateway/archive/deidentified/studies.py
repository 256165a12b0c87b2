"""Brings one study of the catalog in line with the archive."""

import asyncio
import math
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic
from weakref import WeakValueDictionary

from cachetools import LRUCache

from gateway.archive.contract import Archive
from gateway.archive.database import Database
from gateway.archive.deidentified import catalog
from gateway.archive.deidentified.catalog import CohortStudy, InstanceRow, SeriesRow
from gateway.archive.deidentified.cohort import Cohort, is_among
from gateway.archive.deidentified.cohort_search import CohortSearch
from gateway.archive.deidentified.records import RecordCleaner
from gateway.dicom.patient import PatientIdentity
from gateway.dicom.query import Level, Query
from gateway.errors import Conflict, Damaged, GatewayError
from gateway.io.tasks import SingleFlight
from gateway.notices import Code, Notice, Notices
from gateway.telemetry.logs import get_logger
from gateway.timings import Timings

_RECENT_STUDIES = 1024
_log = get_logger(__name__)


@dataclass(eq=False, repr=False)
class Studies:
    """The only writer of the catalog's studies. It writes each under a lock of its own.

    A study whose instances can't be listed gets a notice, and no other study is affected.
    """

    _archive: Archive
    _db: Database
    _cleaner: RecordCleaner
    _cohort: Cohort
    _search: CohortSearch
    _timings: Timings

    def __post_init__(self) -> None:
        self.writes = 0
        """A number that rises whenever a study's rows have changed."""
        self._locks = WeakValueDictionary[str, asyncio.Lock]()
        self._confirming = SingleFlight[CohortStudy | None]()
        self._confirmed: LRUCache[str, tuple[float, CohortStudy]] = LRUCache(_RECENT_STUDIES)
        """The studies that were retrieved lately, each with the time of its last search."""

    def admitted(self, study: CohortStudy) -> tuple[PatientIdentity, ...] | None:
        """Return a study's patients who are in the cohort, or None for all. It may hold others."""
        return study.real_patients if self._cohort.rows else None

    async def confirmed(self, study: str, *, recent: bool = True) -> CohortStudy | None:
        """Return a study of the catalog, with its present patients, if it is still in the cohort.

        With `recent`, an answer of the last few seconds will do.
        """
        asked, known = self._confirmed.get(study, (-math.inf, None))
        if recent and monotonic() < asked + self._timings.view_check:
            return known
        return await self._confirming.run((study, recent), partial(self._confirm, study))

    async def check(self, real_study: str, read_before: float | None = math.inf) -> None:
        """Search for a study, and add, remove or read it. Raise if that search fails.

        It is read if its match has changed, or if it was last read before a time. For None, it is
        read only if its patients have changed.
        """
        study, notices = self._cleaner.pseudonyms.uid(real_study), Notices()
        async with self._lock(study):
            known = await self._db.read(catalog.member, study)
            last_line = known.line if known else None
            matches = await self._search.of_study(real_study, last_line, notices)
            if matches:
                now = CohortStudy.of(matches)
                if read_before is None and known and known.real_patients == now.real_patients:
                    return
                if await self._db.read(catalog.is_outdated, now, read_before or math.inf):
                    await self._read(now)
            elif known and matches is None and any(n.casts_doubt for n in _lasting(notices)):
                await self._db.write(catalog.set_notices, study, _lasting(notices))
            elif known:
                await self._db.write(catalog.remove_study, study)
                self._confirmed.pop(study, None)
                self.writes += 1
            await self._db.write(catalog.note_checked, study)

    async def read_found(self, study: CohortStudy) -> None:
        """Read a study that a refresh has found, unless `check` knows it better by now."""
        async with self._lock(study.study):
            if not await self._db.write(catalog.was_checked, study.study):
                await self._read(study)

    def _lock(self, study: str) -> asyncio.Lock:
        return self._locks.setdefault(study, asyncio.Lock())

    async def _confirm(self, study: str) -> CohortStudy | None:
        began = monotonic()
        if not (known := await self._db.read(catalog.member, study)):
            return None
        try:
            await self.check(known.real_study, None)
        except GatewayError:
            if not self._archive.health().is_down:  # One that is down may serve from its cache.
                raise
        if known := await self._db.read(catalog.member, study):
            self._confirmed[study] = began, known
        return known

    async def _read(self, study: CohortStudy) -> None:
        """Replace a study's rows with what the archive has now, or note why that failed."""
        await self._db.write(catalog.begin_study, study)
        self._confirmed.pop(study.study, None)
        try:
            notices = _lasting(await self._stage(study))
        except GatewayError as error:
            _log.warning("study_not_listed", detail=str(error))
            await self._db.write(catalog.unstage, study.study)
            if not isinstance(error, Conflict | Damaged):
                await self._db.write(catalog.set_notices, study.study, [Notice(Code.STALE)])
                return
            notices = [Notice(Code.UNLISTED)]  # It won't pass, so it must not stop searches.
        await self._db.write(catalog.finish_study, study.study, study.fingerprint, notices)
        self.writes += 1

    async def _stage(self, study: CohortStudy) -> Notices:
        query = Query.parse(Level.INSTANCE, (study.real_study,))
        query = replace(query, required=self._cleaner.needed, optional=frozenset())
        series: list[SeriesRow] = []
        instances: list[InstanceRow] = []
        latest = None
        async with self._archive.search(query) as matches, aclosing(matches.records) as records:
            async for found in records:
                patient = self._cleaner.pseudonyms.patient_of(found)
                admitted = is_among(self.admitted(study), PatientIdentity.of(found))
                row = self._cleaner.instance_row(found, patient, in_cohort=admitted)
                if latest != (latest := (row.series, row.patient)):
                    series.append(self._cleaner.series_row(found, patient))
                instances.append(row)
                if len(instances) == catalog.PAGE:
                    await self._db.write(catalog.stage, series, instances)
                    series, instances = [], []
        await self._db.write(catalog.stage, series, instances)
        return matches.notices


def _lasting(notices: Notices) -> list[Notice]:
    """Return the notices to keep with a study. Each search learns of unreadable files anew."""
    return [notice for notice in notices if notice.code is not Code.UNREADABLE]
