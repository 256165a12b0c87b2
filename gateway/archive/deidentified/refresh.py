"""Keeps the catalog in line with the archive, by searching it for the cohort."""

import asyncio
import time
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from hashlib import blake2b
from time import monotonic

import msgspec

from gateway.archive.contract import Archive
from gateway.archive.database import Database
from gateway.archive.deidentified import catalog
from gateway.archive.deidentified.catalog import CohortMatch, CohortStudy, InstanceRow, SeriesRow
from gateway.archive.deidentified.cohort import Cohort, is_among
from gateway.archive.deidentified.records import RecordCleaner
from gateway.archive.health import IndexTotals, after_first_scan
from gateway.archive.hierarchy import COUNTS
from gateway.dicom import tags
from gateway.dicom.models import record
from gateway.dicom.patient import PatientIdentity
from gateway.dicom.query import Level, Query, keys, levels
from gateway.errors import GatewayError, Unavailable
from gateway.io.notifier import Notifier
from gateway.notices import Code, Notice, Notices
from gateway.telemetry.logs import get_logger
from gateway.timings import Timings

_PATIENCE_SECONDS = 2.0
_REREAD_SECONDS = 24 * 3600  # An instance that a PACS replaces changes no count.
_REST = 3  # A refresh is followed by a pause this many times as long.
_BUILDING = "The de-identified view is being built. Ask again."
_UNBUILT = "The de-identified view can't be built. The gateway's log has the cause."
_log = get_logger(__name__)


@dataclass(eq=False, repr=False)
class Refresher:
    """The only writer of the catalog's studies.

    A refresh lists the cohort's studies, and reads the instances of those that have changed. One
    runs when an index logs a change, and at least every `interval` seconds. While an archive is
    failing, its studies stay. After any refresh that left a doubt, nothing is said to be absent.
    """

    _archive: Archive
    _db: Database
    _cleaner: RecordCleaner
    _cohort: Cohort
    _interval: float
    _timings: Timings

    def __post_init__(self) -> None:
        self.problem: str | None = _BUILDING
        """Why the catalog can't be used, or None if it can."""
        self.refreshes = 0
        """The number of refreshes that have ended, well or not."""
        self.totals = IndexTotals()
        self.unmatched_lines: tuple[int, ...] = ()
        """The lines of the cohort's list that matched no study when the archive last answered."""
        self._log_ends: list[int | None] | None = None
        """Where the indexes' logs ended when the latest refresh began."""
        self._doubts: list[Notice] = []
        """The notices of the latest refresh that cast doubt on all of it."""
        self._staging = asyncio.Lock()
        self._wake, self._refreshed = Notifier(), Notifier()

    def require_ready(self) -> None:
        if self.problem:
            raise Unavailable(self.problem)

    def admitted(self, study: CohortStudy) -> tuple[PatientIdentity, ...] | None:
        """Return a study's patients who are in the cohort, or None for all. It may hold others."""
        return study.real_patients if self._cohort.rows else None

    async def catch_up(self) -> list[Notice]:
        """Wait a moment for a change that is known of, and return the notices of any search."""
        self.require_ready()
        refreshes = self.refreshes
        if not await self._is_behind():
            return self._doubts
        if refreshes == self.refreshes:
            self._wake.notify_all()
            await self._refreshed.wait_at_most(_PATIENCE_SECONDS)
        is_behind = await self._is_behind()
        self.require_ready()
        return self._doubts + [Notice(Code.CHANGING)] * is_behind

    async def prove_absence(self) -> None:
        """Raise unless the catalog holds all that the archive did at the latest refresh."""
        if await self.catch_up():
            raise Unavailable("The view may lack some of what the archive holds now. Ask again.")

    async def run(self) -> None:
        await after_first_scan(self._archive.health)
        retry = self._timings.view_poll
        while True:
            began = monotonic()
            if await self._attempt():
                pause, retry = self._interval, self._timings.view_poll
            else:
                pause, retry = min(retry, self._interval), min(retry * 2, self._interval)
            ended = monotonic()
            await asyncio.sleep(min(_REST * (ended - began), pause))
            while monotonic() < ended + pause and not (self._db.corrupt or await self._is_behind()):
                await self._wake.wait_at_most(min(self._timings.view_poll, pause))

    async def read_study(self, study: CohortStudy) -> Notices:
        """Replace a study's rows with what the archive has now, and return its notices."""
        query = Query.parse(Level.INSTANCE, (study.real_study,))
        query = replace(query, required=self._cleaner.needed, optional=frozenset())
        series: list[SeriesRow] = []
        instances: list[InstanceRow] = []
        latest = None
        async with self._staging:
            await self._db.write(catalog.begin_study, study)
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
            # A notice may pass, so a study that has one is read again at each refresh.
            fingerprint = "" if matches.notices else study.fingerprint
            await self._db.write(catalog.finish_study, study.study, fingerprint, matches.notices)
        return matches.notices

    async def _is_behind(self) -> bool:
        return await self._ends_of_logs() != self._log_ends

    async def _ends_of_logs(self) -> list[int | None]:
        """Return the end of each index's log, or None for one that can't be read now."""
        ends: list[int | None] = []
        for index in self._archive.indexes.values():
            try:
                ends.append((await index.changes(None)).position)
            except Unavailable:
                ends.append(None)
        return ends

    async def _outdate_changed(self) -> None:
        """Have each study read again that an index has logged, even if its counts are the same."""
        for name, index in self._archive.indexes.items():
            with suppress(Unavailable):  # The searches that follow meet it too, and report it.
                position = await self._db.read(catalog.position_in, name)
                while (changed := await index.changes(position)).position != position:
                    studies = map(self._cleaner.pseudonyms.uid, changed.studies)
                    await self._db.write(
                        catalog.follow, name, position := changed.position, studies
                    )

    async def _attempt(self) -> bool:
        """Refresh once, and return whether that left no doubt."""
        log_ends = await self._ends_of_logs()
        try:
            if self._db.corrupt:
                self.problem = _BUILDING
                await self._db.reopen(empty=True)
            await self._outdate_changed()
            self._doubts = list(await self._refresh())
            self.totals, self.problem = await self._db.read(catalog.totals), None
            return not self._doubts
        except GatewayError as error:
            _log.warning("view_not_refreshed", detail=str(error))
            self._doubts, self.problem = [Notice(Code.STALE)], self.problem and _UNBUILT
            return False
        finally:
            self._log_ends = log_ends
            self.refreshes += 1
            self._refreshed.notify_all()

    async def _refresh(self) -> Notices:
        """Bring the catalog up to date, and return the notices of what it may lack."""
        was_failing, doubts = self._is_failing(), Notices()
        await self._db.write(catalog.forget_found)
        unmatched = []
        for line, query in self._cohort.queries():
            has_matched, notices = await self._find_studies(query)
            doubts.add(*(notice for notice in notices if notice.casts_doubt))
            if line and not has_matched:
                unmatched.append(line)
        if doubts and (was_failing or self._is_failing()):
            doubts.add(Notice(Code.STALE))
        else:
            if unmatched and tuple(unmatched) != self.unmatched_lines:
                _log.warning("cohort_rows_unmatched", lines=unmatched)
            self.unmatched_lines = tuple(unmatched)
            async with self._staging:
                await self._db.write(catalog.remove_unfound)
        after, read_before = "", time.time() - _REREAD_SECONDS
        while page := await self._db.write(catalog.outdated, after, read_before):
            for study in page:
                try:
                    notices = await self.read_study(study)
                    doubts.add(*(notice for notice in notices if notice.casts_doubt))
                except GatewayError as error:
                    if self._db.corrupt or self._is_failing():
                        raise
                    _log.warning("study_not_listed", detail=str(error))
                    doubts.add(Notice(Code.UNLISTED))
            after = page[-1].study
        return doubts

    async def _find_studies(self, query: Query) -> tuple[bool, Notices]:
        """Note a search's studies, and return whether it had any, and its notices."""
        listed = self._cleaner.needed & levels.LISTED[Level.STUDY]
        required = listed | COUNTS[Level.STUDY] | {key.path[0] for key in query.keys}
        query, rows = replace(query, required=required, optional=frozenset()), list[CohortMatch]()
        names = {record.key(key.path[0]) for key in query.keys}
        has_matched = False
        async with self._archive.search(query) as matches, aclosing(matches.records) as records:
            async for found in records:
                # A PACS that ignores a key may still not return it, and would add every patient.
                if not keys.matches(query.keys, found):
                    if not names <= found.keys():
                        matches.notices.add(Notice(Code.UNPROVED))
                    continue
                real = record.text_of(found, tags.STUDY)
                digest = blake2b(msgspec.json.encode(found, order="sorted"), digest_size=8)
                if not record.values_of(found, levels.STUDY_INSTANCE_COUNT):
                    digest.update(b"%f" % time.time())  # Nothing else would show that it has grown.
                study = self._cleaner.pseudonyms.uid(real)
                patient = PatientIdentity.of(found).key
                rows.append(CohortMatch(study, real, patient, digest.hexdigest()))
                has_matched = True
                if len(rows) == catalog.PAGE:
                    await self._db.write(catalog.note_found, rows)
                    rows = []
        await self._db.write(catalog.note_found, rows)
        return has_matched, matches.notices

    def _is_failing(self) -> bool:
        health = self._archive.health()
        return any(each.problem for each in (health, *health.members.values()))
