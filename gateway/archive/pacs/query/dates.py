"""Splits a range of study dates, for a PACS that cuts a long list of matches off."""

from collections.abc import Iterable
from datetime import date, timedelta

_DAY = timedelta(days=1)


def split_dates(asked: str, returned: Iterable[str]) -> list[str]:
    """Return narrower DA ranges that together equal the one that was asked, earliest first.

    They divide it at the median of the dates that the PACS returned. There are none if it is one
    day already, or if the PACS returned no dates or ignored the range.
    """
    low, dash, high = asked.partition("-")
    first, last = _parse(low) or date.min, _parse(high if dash else low) or date.max
    days = sorted(set(filter(None, map(_parse, returned))))
    if first == last or not days or days[0] < first or days[-1] > last:
        return []
    middle = days[len(days) // 2]
    before = [f"{low}-{_spell(middle - _DAY)}"] if first < middle else []
    after = [f"{_spell(middle + _DAY)}-{high}"] if middle < last else []
    return [*before, _spell(middle), *after]


def _parse(text: str) -> date | None:
    try:
        return date.fromisoformat(text.replace(".", ""))
    except ValueError:
        return None


def _spell(day: date) -> str:
    return day.isoformat().replace("-", "")
