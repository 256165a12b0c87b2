"""Reads a list to its end, in no order, from a PACS that may cut it short or misread a key."""

from contextlib import suppress
from itertools import accumulate

from gateway.archive.pacs.query.caps import CutShort, FindOutcome
from gateway.archive.pacs.query.find import Visit
from gateway.archive.pacs.query.finder import Finder, Sample
from gateway.archive.pacs.query.split_by_number import split_by_number
from gateway.archive.pacs.query.split_by_text import TextSplit
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dimse.errors import OperationFailed
from gateway.errors import ArchiveFault

_UIDS_AT_ONCE = 48


class FewerThanCounted(ArchiveFault):
    """The PACS lists fewer series or instances than it counts."""

    def __init__(self, counted: int, listed: int) -> None:
        super().__init__(
            f"The PACS counts {counted} matches here, but lists only {listed}. Raise its limit on "
            "matches. If its counts are known to be wrong, set `verify: list` under archive.pacs."
        )


async def read_whole(
    finder: Finder, keys: Record, visit: Visit, counted: int | None = None
) -> None:
    """Visit every match at least once, or raise. Some that don't match may be visited too.

    `counted` is the number of matches by the PACS's own count. `visit` must not ask to stop.
    """
    level = finder.level
    if uids := record.values_of(keys, level.uid):
        await _read_named(finder, keys, uids, visit)
        return
    sample = await finder.ask(keys, visit)
    is_filtered = any("Value" in content for content in keys.values())
    if sample.outcome is FindOutcome.CAPPED and finder.recount and not (counted or is_filtered):
        counted = await finder.recount()
    if len(sample.rows) >= counted if counted else sample.is_whole:
        return
    if not level:
        if not await finder.is_below_cap(sample):
            await TextSplit(finder, visit).complete(keys, sample)
    elif is_filtered:
        # Numbers can only show what is missing from all of a parent's children.
        await read_whole(finder, {name: {"vr": keys[name]["vr"]} for name in keys}, visit)
    elif not await split_by_number(finder, keys, sample, visit, counted):
        if counted and sample.is_whole:
            raise FewerThanCounted(counted, len(sample.rows))
        if counted:
            sample.outcome = FindOutcome.CAPPED
        await TextSplit(finder, visit).complete(keys, sample, counted)


async def _read_named(finder: Finder, keys: Record, uids: list[str], visit: Visit) -> None:
    """Ask for some UIDs. A PACS may refuse a list, or read only its start, or none of it."""
    dialect, tag = finder.scu.dialect, finder.level.uid
    for start in range(0, len(uids), _UIDS_AT_ONCE):
        left = uids[start : start + _UIDS_AT_ONCE]
        while len(left) > 1:
            sample = Sample(FindOutcome.CAPPED)
            with suppress(OperationFailed):
                sample = await finder.ask(keys | record.attribute(tag, *left), visit)
            ends = dict(zip(left, accumulate(len(uid) + 1 for uid in left), strict=True))
            if len(found := ends.keys() & sample.rows) > 1:
                dialect.uid_list_reach = max(dialect.uid_list_reach, *map(ends.__getitem__, found))
            read = dialect.uid_list_reach if sample.is_whole else 0
            asked, left = left, [uid for uid in left if uid not in found and ends[uid] > read]
            if len(asked) - len(left) <= 1:
                break
        for uid in left:
            sample = await finder.ask(keys | record.attribute(tag, uid), visit)
            if sample.outcome is FindOutcome.CAPPED and uid not in sample.rows:
                raise CutShort(sample.length)
