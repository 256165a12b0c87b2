"""Works out the counts and lists of a study or series, for a PACS that doesn't keep them."""

from gateway.archive.pacs.query.caps import CutShort
from gateway.archive.pacs.query.find import FindScu
from gateway.archive.pacs.query.finder import CHECKING_FINDS, Finder
from gateway.archive.pacs.query.identifiers import count_of, return_keys
from gateway.archive.pacs.query.whole_lists import read_whole
from gateway.dicom import tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, levels
from gateway.dimse.errors import OperationFailed

_COUNTS = {levels.STUDY_INSTANCE_COUNT, levels.SERIES_INSTANCE_COUNT}
_MAX_UNRELATED = 256
"""The limit on matches from other parents. A PACS that ignores a parent's UID lists everything."""


class Summarizer:
    """A source of the counts and lists that a PACS leaves out of one search's matches.

    It remembers the levels that the PACS has refused, and doesn't query them again.
    """

    def __init__(self, scu: FindScu) -> None:
        self._scu = scu
        self._refused = set[Level]()

    async def summarize(self, scope: Target, wanted: set[int]) -> Record:
        """Return those of the wanted attributes that can be determined for certain."""
        summary: Record = {}
        counts: dict[str, int | None] = {scope.series: None}
        if not scope.series:
            series = await self._list(
                Level.SERIES, scope, levels.MODALITY, levels.SERIES_INSTANCE_COUNT
            )
            if series is None:
                return {}
            counts = {
                uid: count_of(row, levels.SERIES_INSTANCE_COUNT) for uid, row in series.items()
            }
            modalities = {record.text_of(row, levels.MODALITY) for row in series.values()}
            summary |= record.attribute(levels.STUDY_SERIES_COUNT, len(series))
            summary |= record.attribute(levels.MODALITIES_IN_STUDY, *sorted(modalities - {""}))
        classes, asked = set[str](), [tags.SOP_CLASS] if levels.CLASSES_IN_STUDY in wanted else []
        for uid, count in counts.items():
            if asked or (count is None and wanted & _COUNTS):
                instances = await self._list(Level.INSTANCE, scope._replace(series=uid), *asked)
                if instances is None:
                    classes.add("")
                    break
                counts[uid] = count or len(instances)
                classes.update(record.text_of(row, tags.SOP_CLASS) for row in instances.values())
        if "" not in classes:
            summary |= record.attribute(levels.CLASSES_IN_STUDY, *sorted(classes))
        if None not in counts.values():
            for tag in _COUNTS:
                summary |= record.attribute(tag, sum(filter(None, counts.values())))
        return {name: summary[name] for name in map(record.key, wanted) if name in summary}

    async def _list(self, level: Level, within: Target, *wanted: int) -> dict[str, Record] | None:
        """Return a target's children by UID, or None if the PACS won't list them all.

        An empty list also gives None, since every study or series has at least one child.
        """
        keys, rows = return_keys(*wanted), dict[str, Record]()

        def add(found: Record) -> None:
            rows[record.text_of(found, level.uid)] = {n: found[n] for n in keys if n in found}

        if level in self._refused:
            return None
        try:
            finder = Finder(self._scu, level, within, CHECKING_FINDS, _MAX_UNRELATED)
            await read_whole(finder, keys, add)
        except CutShort:
            return None
        except OperationFailed as error:
            if not error.is_transient:
                self._refused.add(level)
            return None
        return rows or None
