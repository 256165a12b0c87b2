"""The `Archive` that shows another one de-identified."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, ExitStack, aclosing, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import MappingProxyType

import pydicom
from cachetools import LRUCache

from gateway._version import __version__
from gateway.archive.contract import (
    Archive,
    Index,
    Listing,
    Matches,
    StoreStatus,
    Traits,
    not_found,
)
from gateway.archive.database import Database
from gateway.archive.deidentified import catalog
from gateway.archive.deidentified.catalog import CohortStudy
from gateway.archive.deidentified.catalog_search import CatalogSearch
from gateway.archive.deidentified.cohort import Cohort
from gateway.archive.deidentified.listing import Listings
from gateway.archive.deidentified.plans import Plans
from gateway.archive.deidentified.records import RecordCleaner
from gateway.archive.deidentified.redaction import redacted_health, redacted_notices, redacting
from gateway.archive.deidentified.refresh import Refresher
from gateway.archive.deidentified.schema import SCHEMA
from gateway.archive.health import Health, IndexTotals
from gateway.archive.hierarchy import walk
from gateway.archive.instance import Instance
from gateway.dicom.deidentify.profile import Profile
from gateway.dicom.deidentify.pseudonyms import Pseudonyms
from gateway.dicom.deidentify.screening import Withheld
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import FORMAT, Target
from gateway.dicom.patient import PatientIdentity, people_in_study
from gateway.dicom.query import Query
from gateway.errors import Forbidden, NotFound
from gateway.io.tasks import SingleFlight, Supervisor
from gateway.notices import Notices
from gateway.timings import Timings

_RECENT_TARGETS = 4096


class DeidentifiedArchive:
    """A read-only view of an archive, in which every UID is a pseudonym.

    Searches are answered from a catalog, which also leads from pseudonyms back to real UIDs. A
    retrieve goes to the archive, and each instance is judged by its own bytes before it is served.
    Nothing of the archive passes unchanged but its metrics and spans of pixels.
    """

    indexes: Mapping[str, Index] = MappingProxyType({})
    """It offers none, since those of its archive hold real UIDs and paths."""

    def __init__(
        self,
        archive: Archive,
        profile: Profile,
        pseudonyms: Pseudonyms,
        cohort: Cohort,
        state_dir: Path,
        rules: BulkRules,
        refresh_seconds: float,
        timings: Timings,
    ) -> None:
        self.traits = Traits(
            indexed=True, deidentification=pseudonyms.token("settings", str(profile))
        )
        self._archive = archive
        self._pseudonyms = pseudonyms
        # The dictionary is pydicom's, and decides which attributes are known.
        self._shape = f"{__version__} {pydicom.__version__} {profile}"
        state = pseudonyms.token("state", f"{self._shape} {FORMAT} {rules} {cohort}")
        self._db = Database(state_dir, "deidentified", SCHEMA, state)
        self._cleaner = RecordCleaner(profile, pseudonyms)
        self._refresher = Refresher(
            archive, self._db, self._cleaner, cohort, refresh_seconds, timings
        )
        self._plans = Plans(self._db, profile, pseudonyms, rules, self._shape)
        self._listings = Listings(timings)
        self._rereads = SingleFlight[Notices]()
        self._recent: LRUCache[tuple[int, Target], tuple[CohortStudy, Target]]
        self._recent = LRUCache(_RECENT_TARGETS)
        self._tasks = Supervisor()
        self._db.on_damage = self._plans.forget

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with self._archive.running():
            await self._db.open()
            try:
                async with self._tasks:
                    self._tasks.start_service(self._refresher.run(), "refresh of the view")
                    yield
            finally:
                await self._db.close()

    def health(self) -> Health:
        health = redacted_health(inner := self._archive.health())
        refresher = self._refresher
        own, unmatched = self._tasks.problem or refresher.problem, refresher.unmatched_lines
        return replace(
            health,
            ready=health.ready and not own,
            problem=own or health.problem,
            figures={**health.figures, "cohort_unmatched_rows": len(unmatched)},
            totals=refresher.totals._replace(
                skipped_files=(inner.totals or IndexTotals()).skipped_files
            ),
            is_scanning=not refresher.refreshes,
            unmatched_lines=unmatched,
        )

    @asynccontextmanager
    async def instance(self, target: Target, *, prefetch: bool = True) -> AsyncIterator[Instance]:
        study, real = await self._resolve(target)
        async with AsyncExitStack() as stack:
            with redacting():
                opening = self._archive.instance(real, prefetch=prefetch)
                original = await stack.enter_async_context(opening)
            try:
                instance = await self._deidentified(study, original)
            except Withheld as reason:
                raise NotFound(f"The instance is withheld because {reason}.") from None
            yield instance

    @asynccontextmanager
    async def listing(
        self, target: Target, *, metadata_only: bool = False
    ) -> AsyncIterator[Listing]:
        """List a target. Even its metadata is made from the bytes of the originals."""
        if target.instance:
            async with self.instance(target, prefetch=False) as instance:
                yield Listing.of(instance)
            return
        study, real = await self._resolve(target)

        async def view(original: Instance) -> Instance | None:
            with suppress(Withheld):
                return await self._deidentified(study, original)
            return None

        async with AsyncExitStack() as stack:
            with redacting():
                listing = await stack.enter_async_context(self._archive.listing(real))
            basis = f"{self._shape} {real} {study.real_patients} {listing.validator}"
            validator = listing.validator and self._pseudonyms.token("listing", basis)
            yield await self._listings.of(
                listing, view, validator, stack.enter_context(ExitStack())
            )

    @asynccontextmanager
    async def search(self, query: Query) -> AsyncIterator[Matches]:
        notices = Notices(redacted_notices(await self._refresher.catch_up()))
        search = CatalogSearch(query, self._db, self._archive, self._cleaner, notices)
        async with aclosing(walk(query, search.children)) as records:
            yield Matches(records, search.notices, search.real_patient_id)

    async def patients(self, study: str, *, recent: bool = False) -> Sequence[PatientIdentity]:
        """Return an identity for each person, which tells nothing but that they differ."""
        try:
            _, real = await self._resolve(Target(study))
        except NotFound:
            return []
        with redacting():
            people = people_in_study(await self._archive.patients(real.study, recent=recent))
        return [PatientIdentity(str(number)) for number in range(len(people))]

    async def store(self, instance: Instance) -> StoreStatus:
        raise Forbidden("A de-identified view is read-only.")

    async def _deidentified(self, study: CohortStudy, original: Instance) -> Instance:
        return await self._plans.deidentified(original, self._refresher.admitted(study))

    async def _resolve(self, target: Target) -> tuple[CohortStudy, Target]:
        """Return a target's study and its real UIDs. What is known lasts until the next refresh."""
        self._refresher.require_ready()
        key = self._refresher.refreshes, target
        if known := self._recent.get(key):
            return known
        study, real = await self._db.read(catalog.real_target, target)
        if not study:
            await self._refresher.catch_up()
            study, real = await self._db.read(catalog.real_target, target)
        if study and not real:  # It may have come since the study was read.
            with redacting():
                await self._rereads.run(study, partial(self._refresher.read_study, study))
            study, real = await self._db.read(catalog.real_target, target)
        if not (study and real):
            await self._refresher.prove_absence()
            raise not_found()
        self._recent[key] = study, real
        return study, real
