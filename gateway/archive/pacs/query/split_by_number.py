"""Completes a list of series or instances by asking for each number that it lacks."""

from collections.abc import Iterable
from itertools import count

from gateway.archive.pacs.query.caps import FindOutcome
from gateway.archive.pacs.query.find import Visit
from gateway.archive.pacs.query.finder import SPLITTING_KEYS, Finder, Sample
from gateway.dicom.models import record
from gateway.dicom.models.record import Record

_MISSES_AT_AN_END, _MISSES_IN_GAPS = 2, 16


async def split_by_number(
    finder: Finder, keys: Record, sample: Sample, visit: Visit, counted: int | None
) -> bool:
    """Visit the matches that a list lacks, and return whether it is now known to be whole.

    C-FIND has no ranges of numbers. Without a count, the proof is an unbroken run of numbers, each
    used once, with none just beyond its ends.
    """
    [tag], rows = SPLITTING_KEYS[finder.level], dict(sample.rows)

    async def ask_for(numbers: Iterable[int], misses: int) -> bool:
        """Ask until so many in a row find nothing new. Return False if the key is ignored."""
        left = misses
        for number in numbers:
            if not left or (counted and len(rows) >= counted):
                break
            part = await finder.ask(keys | record.attribute(tag, number), visit)
            left = misses if part.rows.keys() - rows else left - 1
            rows.update(part.rows)
            if not part.is_whole or set(part.values(tag)) - {str(number)}:
                return False
        return True

    def numbers() -> set[int]:
        return {int(row[tag]) for row in rows.values() if row[tag].isdecimal()}

    is_matched = False
    if listed := numbers():
        low, high = min(listed), max(listed)
        # A count says that more is there. Otherwise, a few tries should settle most doubts.
        at_an_end = _MISSES_IN_GAPS if counted else _MISSES_AT_AN_END
        is_matched = (
            await ask_for(count(high + 1), at_an_end)
            and await ask_for(range(low - 1, -1, -1), at_an_end)
            and await ask_for((n for n in range(low, high) if n not in listed), _MISSES_IN_GAPS)
            and await ask_for(sorted(listed) if counted else (), _MISSES_IN_GAPS)
        )
    if has_more := len(rows) > len(sample.rows):
        finder.scu.caps.learn(sample.length)
        sample.outcome = FindOutcome.CAPPED
    if counted:
        return len(rows) >= counted
    if not has_more and sample.outcome is FindOutcome.ROUND:
        return True
    return is_matched and len(rows) == len(listed := numbers()) == max(listed) - min(listed) + 1
