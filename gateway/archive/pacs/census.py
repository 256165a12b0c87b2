"""What the PACS says that it holds. A retrieve is whole only if it agrees with this."""

from time import monotonic
from typing import NamedTuple

from gateway.archive.base import not_found
from gateway.archive.pacs.identifiers import asking, count_of
from gateway.archive.pacs.queries import Ending, Queries
from gateway.archive.pacs.summary import Summarizer
from gateway.dicom import record, tags, values
from gateway.dicom.layout import Target
from gateway.dicom.query import Level, levels
from gateway.dicom.record import Record
from gateway.dimse import OperationFailed
from gateway.errors import ArchiveFault

_REMEMBERED_SECONDS = 30.0
_REMEMBERED_STUDIES = 256


class Study(NamedTuple):
    patient: str = ""
    classes: frozenset[str] = frozenset()
    total: int | None = None


class Roster(NamedTuple):
    """The instances that the PACS lists. Many an archive cuts a long list off without a word."""

    instances: list[Target]
    total: int | None
    """How many there are by the PACS's own counts, if it keeps any."""
    listed: bool
    """False if the PACS refused, listed none at all, or is known to have stopped short."""

    @property
    def is_whole(self) -> bool:
        return self.total is not None and len(self.instances) >= self.total


class Census:
    def __init__(self, queries: Queries) -> None:
        self._queries = queries
        self._studies: dict[str, tuple[float, Study]] = {}

    def forget(self, study: str) -> None:
        self._studies.pop(study, None)

    async def study(self, uid: str) -> Study:
        """What a retrieve needs to know of a study. Raises `NotFound`."""
        asked, study = self._studies.get(uid, (0, None))
        if study and monotonic() - asked < _REMEMBERED_SECONDS:
            return study
        wanted = levels.PATIENT_ID, levels.CLASSES_IN_STUDY, levels.STUDY_INSTANCE_COUNT
        if not (rows := await self._rows(Level.STUDY, Target(uid), *wanted)):
            raise not_found()
        study = Study(
            record.text_of(rows[0], levels.PATIENT_ID),
            _classes(rows),
            _count(rows, levels.STUDY_INSTANCE_COUNT),
        )
        if len(self._studies) >= _REMEMBERED_STUDIES:
            self.forget(next(iter(self._studies)))
        self._studies[uid] = monotonic(), study
        return study

    async def count(self, scope: Target) -> int | None:
        """How many instances a study or series has now. Raises `NotFound`."""
        self.forget(scope.study)
        study = await self.study(scope.study)
        if not scope.series:
            return study.total
        rows = await self._look_up(Level.SERIES, scope, levels.SERIES_INSTANCE_COUNT)
        return _count(rows, levels.SERIES_INSTANCE_COUNT)

    async def classes(self, scope: Target) -> frozenset[str]:
        """The SOP classes that the instances of a study or series name, or none if any doesn't."""
        summary = await Summarizer(self._queries).summarize(scope, {levels.CLASSES_IN_STUDY})
        return _classes([summary])

    async def confirm(self, target: Target) -> bool:
        """Whether the PACS lists an instance, if it can tell. Raises `NotFound` if it denies it."""
        if await self._look_up(Level.INSTANCE, target):
            return True
        await self.count(target._replace(instance=""))
        return False

    async def roster(self, scope: Target, count: int | None) -> Roster:
        """List a study or series, of which `count` is what `Census.count` gave."""
        instances: dict[Target, None] = {}
        counts: dict[str, int | None] = {scope.series: count} if scope.series else {}
        endings = set[Ending]()

        def add_series(found: Record) -> bool:
            uid = record.text_of(found, tags.SERIES)
            counts[uid] = count_of(found, levels.SERIES_INSTANCE_COUNT)
            return True

        def add_instance(found: Record) -> bool:
            instances[Target(scope.study, series, record.text_of(found, tags.SOP_INSTANCE))] = None
            return True

        try:
            if not scope.series:
                keys = asking(levels.SERIES_INSTANCE_COUNT)
                endings.add(await self._queries.find(Level.SERIES, scope, keys, add_series))
            for series in counts:
                within = Target(scope.study, series)
                endings.add(await self._queries.find(Level.INSTANCE, within, {}, add_instance))
        except OperationFailed as error:
            # An overloaded PACS is the likeliest to send too few, and nothing else would show it.
            if error.is_transient and not (count or any(counts.values())):
                raise
            endings.add(Ending.STOPPED)
        listed = bool(instances) and endings == {Ending.WHOLE}
        summed = sum(filter(None, counts.values()))
        if count or (listed and all(counts.values())) or summed > len(instances):
            count = max(count or 0, summed) or None
        return Roster(list(instances), count, listed)

    async def _look_up(self, level: Level, target: Target, *wanted: int) -> list[Record]:
        """A series' or instance's rows, or none if the PACS can't tell. Raises `NotFound`.

        Some archives answer a level that they lack with success and no match, so that is a
        denial only where they list a sibling.
        """
        try:
            if rows := await self._rows(level, target, *wanted):
                return rows
            parent = Target(*target[:level])
            if await self._queries.find(level, parent, {}, lambda _: False) is Ending.STOPPED:
                raise not_found()
        except OperationFailed as error:
            if error.is_transient:
                raise
        return []

    async def _rows(self, level: Level, target: Target, *wanted: int) -> list[Record]:
        rows: list[Record] = []

        def add(found: Record) -> bool:
            rows.append(found)
            return True

        ending = await self._queries.find(level, target, asking(*wanted), add)
        if ending is Ending.CAPPED and not rows:
            raise ArchiveFault("The PACS reached max_results before it listed what was asked for.")
        return rows


def _classes(rows: list[Record]) -> frozenset[str]:
    named = (str(uid) for row in rows for uid in record.values_of(row, levels.CLASSES_IN_STUDY))
    return frozenset(filter(values.is_uid, named))


def _count(rows: list[Record], tag: int) -> int | None:
    """A study that is filed under two patients comes twice, and then neither count is its own."""
    return count_of(rows[0], tag) if len(rows) == 1 else None
