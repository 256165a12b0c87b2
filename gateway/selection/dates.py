"""Dates as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import date
from enum import Enum, auto

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_TIME = re.compile(r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?$", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})(\d\d)(\d\d)|(\d{4})[-/.](\d\d?)[-/.](\d\d?)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})", re.ASCII)
_NAMED_MONTH = re.compile(
    r"(?:(\d\d?)[-/. ]*([a-z]{3,})|([a-z]{3,})[-/. ]*(\d\d?))[-/., ]+(\d{4})", re.ASCII
)


class DateOrder(Enum):
    """Which comes first in a date such as 01/02/2024."""

    DAY_FIRST = auto()
    MONTH_FIRST = auto()


def order_of(column: Iterable[str]) -> DateOrder | None:
    """Return the order that a column's dates prove, or None if they prove neither or both."""
    proved = set()
    for cell in column:
        if found := _YEAR_LAST.fullmatch(_TIME.sub("", cell)):
            if int(found[1]) > 12:
                proved.add(DateOrder.DAY_FIRST)
            if int(found[2]) > 12:
                proved.add(DateOrder.MONTH_FIRST)
    return proved.pop() if len(proved) == 1 else None


def dicom_date(cell: str, order: DateOrder | None) -> str:
    """Return a date as DICOM writes it. Raises ValueError, with the reason, rather than guess."""
    year, month, day = _numbers(_TIME.sub("", cell).lower(), order)
    try:
        return date(year, month, day).isoformat().replace("-", "")
    except ValueError:
        raise ValueError("is not a day of the calendar. Write it as 2024-01-31.") from None


def _numbers(text: str, order: DateOrder | None) -> tuple[int, int, int]:
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = map(int, filter(None, found.groups()))
        return year, month, day
    if found := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, found.groups())
        if order is None and first != second:
            raise ValueError("could have the day or the month first. Write dates as 2024-01-31.")
        return (year, first, second) if order is DateOrder.MONTH_FIRST else (year, second, first)
    if found := _NAMED_MONTH.fullmatch(text):
        for month, name in enumerate(_MONTHS, 1):
            if name.startswith(found[2] or found[3]):
                return int(found[5]), month, int(found[1] or found[4])
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise ValueError("is a spreadsheet's number for a day. Format the column as 2024-01-31.")
    raise ValueError("is not one date with a year of four digits. Write it as 2024-01-31.")
