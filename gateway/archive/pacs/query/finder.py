"""The C-FINDs of one list, each with what is needed to split it if it is cut short."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, timedelta

from gateway import limits
from gateway.archive.pacs.query.caps import CutShort, FindOutcome
from gateway.archive.pacs.query.find import FindScu, Visit
from gateway.archive.pacs.query.identifiers import return_keys
from gateway.dicom import tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, levels
from gateway.dicom.query.model import NO_STUDY
from gateway.dimse.errors import OperationFailed

SPLITTING_KEYS = {
    Level.STUDY: (levels.PATIENT_ID, levels.ACCESSION, levels.STUDY_ID),
    Level.SERIES: (levels.SERIES_NUMBER,),
    Level.INSTANCE: (levels.INSTANCE_NUMBER,),
}
"""The keys by which a list may be split, the best first. Every PACS must match them."""
CHECKING_FINDS = 64
"""How many C-FINDs to spend on a list that an answer can do without."""
_SAMPLED_STUDIES = 2_000
_NO_STUDY = record.attribute(tags.STUDY, NO_STUDY)


@dataclass
class Sample:
    """How one C-FIND ended, and the values by which its matches differ."""

    outcome: FindOutcome = FindOutcome.COMPLETE
    length: int = 0
    rows: dict[str, dict[int, str]] = field(default_factory=dict)
    """By UID, that UID and the splitting keys of each match. Of studies, it has only the first."""

    @property
    def is_whole(self) -> bool:
        return self.outcome is FindOutcome.COMPLETE

    def values(self, tag: int) -> list[str]:
        return [row[tag] for row in self.rows.values()]


@dataclass(eq=False, repr=False)
class Finder:
    """The asker for the studies, one study's series or one series' instances, in any parts."""

    scu: FindScu
    level: Level
    within: Target
    most: int = limits.SEARCHED_PARENTS
    """The number of C-FINDs that it has left."""
    max_unrelated: float = float("inf")
    recount: Callable[[], Awaitable[int]] | None = None
    """A costly way to count the list, for when the PACS doesn't and its length is a usual cap."""
    _cut_at: int = 0
    _tried: set[int] = field(default_factory=set)

    async def ask(self, keys: Record, visit: Visit) -> Sample:
        """Send one C-FIND. A list of studies that is refused for its length counts as capped."""
        level, sample, splitting = self.level, Sample(), SPLITTING_KEYS[self.level]
        if (most := self.most) <= 0:
            raise CutShort(self._cut_at)
        self.most, keys = most - 1, return_keys(*splitting) | keys

        def note(found: Record) -> object:
            sample.length += 1
            if level or sample.length <= _SAMPLED_STUDIES:
                row = {tag: record.text_of(found, tag) for tag in (level.uid, *splitting)}
                sample.rows[row[level.uid]] = row
            return visit(found)

        try:
            sample.outcome = await self._find(keys, note)
        except OperationFailed as refusal:
            if level or self.within.study or record.values_of(keys, tags.STUDY):
                raise
            try:
                await self._find(keys | _NO_STUDY, lambda _: True)
            except OperationFailed:
                raise refusal from None
            sample.outcome = FindOutcome.CAPPED
        if sample.outcome is FindOutcome.CAPPED:
            self._cut_at = sample.length
        return sample

    async def _find(self, keys: Record, visit: Visit) -> FindOutcome:
        return await self.scu.find(
            self.level, self.within, keys, visit, max_unrelated=self.max_unrelated
        )

    async def is_below_cap(self, sample: Sample) -> bool:
        """Return whether a wider list of studies is longer, which saves splitting this one."""
        length, week = sample.length, f"{date.today() - timedelta(7):%Y%m%d}-"
        is_settled = not length or self.scu.caps.is_known(length)
        if self.level or is_settled or sample.outcome is FindOutcome.STOPPED:
            return False
        if length not in self._tried and await self.scu.has_study_root():
            self._tried.add(length)
            for keys in record.attribute(levels.STUDY_DATE, week), {}:  # The first is cheaper.
                with suppress(OperationFailed):
                    if await self._find(keys, _stopping_after(length)) is FindOutcome.STOPPED:
                        return True
        return False


def _stopping_after(count: int) -> Visit:
    numbers = iter(range(count))
    return lambda _: next(numbers, None) is None
