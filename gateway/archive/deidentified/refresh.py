"""Keeps the catalog in line with the archive, by searching it for the cohort."""

import asyncio
import time
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from time import monotonic
from typing import NamedTuple

import msgspec

from gateway.archive.contract import Archive, Health
from gateway.archive.database import Database
from gateway.archive.deidentified import catalog
from gateway.archive.deidentified.catalog import CohortMatch, CohortStudy, InstanceRow, SeriesRow
from gateway.archive.deidentified.cohort import Cohort, is_among, patient_key
from gateway.archive.deidentified.records import RecordCleaner
from gateway.archive.files import omissions
from gateway.archive.union.warnings import disagreement
from gateway.dicom import tags
from gateway.dicom.models import record
from gateway.dicom.query import Level, Query, keys, levels
from gateway.errors import GatewayError, Unavailable
from gateway.io.notifier import Notifier
from gateway.telemetry.logs import get_logger

POLL_SECONDS = 1.0
"""The time between looks at the archive's health, and before the first retry."""
_PATIENCE_SECONDS = 2.0
_REREAD_SECONDS = 24 * 3600  # An instance that is replaced changes no count.
_REST = 3  # A refresh is followed by a pause this many times as long.
_BUILDING = "The de-identified view is being built. Ask again."
_UNBUILT = "The de-identified view can't be built. The gateway's log has the cause."
_STALE = "The archive could not be read in full, so this answer may be incomplete or out of date"
_CHANGING = "The archive is changing, so this answer may be incomplete. Ask again soon"
_UNLISTED = "The archive did not list the instances of some studies, so searches may lack them"
_UNPROVED = "Studies were left out, because the archive did not show that they are in the cohort"
_ABOUT_ONE_STUDY = omissions.DAMAGED, omissions.SEVERAL_PATIENTS, disagreement(())
_COUNTS = {levels.STUDY_SERIES_COUNT, levels.STUDY_INSTANCE_COUNT}
_log = get_logger(__name__)


def _casts_doubt(warning: str) -> bool:
    """Return whether a search with this warning may have missed something that can be served."""
    return not any(remark in warning for remark in _ABOUT_ONE_STUDY)


class _Signs(NamedTuple):
    """What an archive's health shows of its contents, at no cost."""

    failing: bool
    counts: tuple[int, ...]

    @classmethod
    def of(cls, whole: Health) -> "_Signs":
        healths = [whole, *whole.members.values()]
        counts = (n for each in healths for k, n in each.metrics.items() if k.startswith("index_"))
        return cls(any(each.problem for each in healths), tuple(counts))


class Refresher:
    """The only writer of the catalog's studies.

    A refresh lists the cohort's studies, and reads the instances of those that have changed. One
    runs when an index's counts change, and at least every `interval` seconds. While an archive is
    failing, its studies stay. After any refresh that left a doubt, nothing is said to be absent.
    """

    def __init__(
        self,
        archive: Archive,
        db: Database,
        cleaner: RecordCleaner,
        cohort: Cohort,
        interval: float,
    ) -> None:
        self.problem: str | None = _BUILDING
        """Why the catalog can't be used, or None if it can."""
        self.attempted = asyncio.Event()
        """Set once the first refresh has ended, well or not."""
        self.refreshes = 0
        """The number of refreshes that have ended."""
        self.metrics = {"index_studies": 0, "index_instances": 0}
        self.unmatched_lines: list[int] = []
        """The lines of the cohort's list that matched no study when the archive last answered."""
        self._archive = archive
        self._db = db
        self._cleaner = cleaner
        self._cohort = cohort
        self._interval = interval
        self._signs: _Signs | None = None  # when the latest refresh began
        self._warnings: list[str] = []  # those of the latest refresh that cast doubt on all of it
        self._staging = asyncio.Lock()
        self._wake, self._refreshed = Notifier(), Notifier()

    def require_ready(self) -> None:
        if self.problem:
            raise Unavailable(self.problem)

    def admitted(self, study: CohortStudy) -> tuple[str, ...] | None:
        """Return a study's patients who are in the cohort, or None for all. It may hold others."""
        return study.real_patients if self._cohort.rows else None

    async def catch_up(self) -> list[str]:
        """Wait a moment for a change that is known of, and return the warnings of any search."""
        self.require_ready()
        if self._is_behind():
            self._wake.notify_all()
            await self._refreshed.wait_at_most(_PATIENCE_SECONDS)
            self.require_ready()
        return self._warnings + [_CHANGING] * self._is_behind()

    async def prove_absence(self) -> None:
        """Raise unless the catalog holds all that the archive did at the latest refresh."""
        if await self.catch_up():
            raise Unavailable("The view may lack some of what the archive holds now. Ask again.")

    async def run(self) -> None:
        await self._archive.scanned()
        retry = POLL_SECONDS
        while True:
            began = monotonic()
            if await self._attempt():
                pause, retry = self._interval, POLL_SECONDS
            else:
                pause, retry = min(retry, self._interval), min(retry * 2, self._interval)
            ended = monotonic()
            await asyncio.sleep(min(_REST * (ended - began), pause))
            while not (self._is_behind() or self._db.corrupt) and monotonic() < ended + pause:
                await self._wake.wait_at_most(min(POLL_SECONDS, pause))

    async def read_study(self, study: CohortStudy) -> list[str]:
        """Replace a study's rows with what the archive has now, and return its warnings."""
        query = Query.parse(Level.INSTANCE, (study.real_study,))
        query = replace(query, required=self._cleaner.needed, optional=frozenset())
        series: list[SeriesRow] = []
        instances: list[InstanceRow] = []
        latest = None
        async with self._staging:
            await self._db.write(partial(catalog.begin_study, study=study))
            async with self._archive.search(query) as matches, aclosing(matches.records) as records:
                async for found in records:
                    patient = self._cleaner.pseudonyms.patient_of(found)
                    admitted = is_among(self.admitted(study), found)
                    row = self._cleaner.instance_row(found, patient, in_cohort=admitted)
                    if latest != (latest := (row.series, row.patient)):
                        series.append(self._cleaner.series_row(found, patient))
                    instances.append(row)
                    if len(instances) == catalog.PAGE:
                        await self._db.write(
                            partial(catalog.stage, series=series, instances=instances)
                        )
                        series, instances = [], []
            await self._db.write(partial(catalog.stage, series=series, instances=instances))
            # A warning may pass, so a study that has one is read again at each refresh.
            fingerprint = "" if matches.warnings else study.fingerprint
            await self._db.write(
                lambda db: catalog.finish_study(db, study.study, fingerprint, matches.warnings)
            )
        return matches.warnings

    def _is_behind(self) -> bool:
        return not self._signs or _Signs.of(self._archive.health()).counts != self._signs.counts

    async def _attempt(self) -> bool:
        """Refresh once, and return whether that left no doubt."""
        signs = _Signs.of(self._archive.health())
        try:
            if self._db.corrupt:
                self.problem = _BUILDING
                await self._db.reset()
            self._warnings = sorted(await self._refresh())
            self.metrics, self.problem = await self._db.read(catalog.totals), None
            return not self._warnings
        except GatewayError as error:
            _log.warning("view_not_refreshed", detail=str(error))
            self._warnings, self.problem = [_STALE], self.problem and _UNBUILT
            return False
        finally:
            self._signs = signs
            self.refreshes += 1
            self.attempted.set()
            self._refreshed.notify_all()

    async def _refresh(self) -> set[str]:
        """Bring the catalog up to date, and return the warnings of what it may lack."""
        was_failing, warnings = self._is_failing(), set[str]()
        await self._db.write(catalog.forget_found)
        unmatched = []
        for line, query in self._cohort.queries():
            has_matched, its_warnings = await self._find_studies(query)
            warnings.update(filter(_casts_doubt, its_warnings))
            if line and not has_matched:
                unmatched.append(line)
        if warnings and (was_failing or self._is_failing()):
            warnings.add(_STALE)
        else:
            if unmatched and unmatched != self.unmatched_lines:
                _log.warning("cohort_rows_unmatched", lines=unmatched)
            self.unmatched_lines = unmatched
            async with self._staging:
                await self._db.write(catalog.remove_unfound)
        outdated, after = partial(catalog.outdated, read_before=time.time() - _REREAD_SECONDS), ""
        while page := await self._db.write(partial(outdated, after=after)):
            for study in page:
                try:
                    warnings.update(filter(_casts_doubt, await self.read_study(study)))
                except GatewayError as error:
                    if self._db.corrupt or self._is_failing():
                        raise
                    _log.warning("study_not_listed", detail=str(error))
                    warnings.add(_UNLISTED)
            after = page[-1].study
        return warnings

    async def _find_studies(self, query: Query) -> tuple[bool, list[str]]:
        """Note a search's studies, and return whether it had any, and its warnings."""
        listed = self._cleaner.needed & levels.LISTED[Level.STUDY]
        required = listed | _COUNTS | {key.path[0] for key in query.keys}
        query, rows = replace(query, required=required, optional=frozenset()), list[CohortMatch]()
        names = {record.key(key.path[0]) for key in query.keys}
        has_matched = lacks_key = False
        async with self._archive.search(query) as matches, aclosing(matches.records) as records:
            async for found in records:
                # A PACS that ignores a key may still not return it, and would add every patient.
                if not keys.matches(query.keys, found):
                    lacks_key |= not names <= found.keys()
                    continue
                real = record.text_of(found, tags.STUDY)
                digest = blake2b(msgspec.json.encode(found, order="sorted"), digest_size=8)
                study = self._cleaner.pseudonyms.uid(real)
                rows.append(CohortMatch(study, real, patient_key(found), digest.hexdigest()))
                has_matched = True
                if len(rows) == catalog.PAGE:
                    await self._db.write(partial(catalog.note_found, rows=rows))
                    rows = []
        await self._db.write(partial(catalog.note_found, rows=rows))
        return has_matched, matches.warnings + [_UNPROVED] * lacks_key

    def _is_failing(self) -> bool:
        return _Signs.of(self._archive.health()).failing
