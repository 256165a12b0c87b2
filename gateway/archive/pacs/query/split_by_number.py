"""Completes a list of series or instances by asking for each number that it lacks."""

from collections.abc import Iterable
from itertools import count
from math import inf

from gateway.archive.pacs.query.caps import FindOutcome
from gateway.archive.pacs.query.find import Visit
from gateway.archive.pacs.query.finder import SPLITTING_KEYS, Finder, Sample
from gateway.dicom.models import record
from gateway.dicom.models.record import Record

_MISSES, _MISSES_IF_ROUND = 12, 2


async def split_by_number(
    finder: Finder, keys: Record, sample: Sample, visit: Visit, counted: int | None
) -> bool:
    """Visit the matches that a list lacks, and return whether it is now known to be whole.

    C-FIND has no ranges of numbers. Without a count, the proof is that each number is used once,
    that every number between them was asked for, and that none lies just beyond their ends.
    """
    [tag], rows = SPLITTING_KEYS[finder.level], dict(sample.rows)

    asked = set[int]()

    async def ask_for(numbers: Iterable[int]) -> bool:
        """Ask until several in a row find nothing new. Return False if the key is ignored."""
        misses = 0
        for number in numbers:
            is_doubtful = (
                counted or len(rows) > len(sample.rows) or sample.outcome is not FindOutcome.ROUND
            )
            if misses >= (_MISSES if is_doubtful else _MISSES_IF_ROUND) or len(rows) >= (
                counted or inf
            ):
                break
            asked.add(number)
            part = await finder.ask(keys | record.attribute(tag, number), visit)
            misses = 0 if part.rows.keys() - rows else misses + 1
            rows.update(part.rows)
            if not part.is_whole or set(part.values(tag)) - {str(number)}:
                return False
        return True

    def numbers() -> set[int]:
        return {int(row[tag]) for row in rows.values() if row[tag].isdecimal()}

    is_matched = False
    if listed := numbers():
        low, high = min(listed), max(listed)
        gaps = (number for number in range(low, high) if number not in listed)
        is_matched = (
            await ask_for(gaps)
            and await ask_for(count(high + 1))
            and await ask_for(range(low - 1, -1, -1))
            and await ask_for(sorted(listed))
        )
    if has_more := len(rows) > len(sample.rows):
        finder.scu.caps.learn(sample.length)
        sample.outcome = FindOutcome.CAPPED
    if counted:
        return len(rows) >= counted
    if not has_more and sample.outcome is FindOutcome.ROUND:
        return True
    known = numbers() | asked
    return is_matched and len(rows) == len(numbers()) and len(known) > max(known) - min(known)
