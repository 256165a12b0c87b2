"""The value that a cell gives to a search key. It is one literal value, and never a pattern."""

import re
import unicodedata

from pydicom.datadict import dictionary_VR, keyword_dict

from gateway.dicom.query import Key
from gateway.errors import BadRequest
from gateway.selection.columns import IDENTIFYING
from gateway.selection.dates import DateOrder, dicom_date
from gateway.selection.spreadsheet import marked_text

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_REFORMATTED_NUMBER = re.compile(
    r"\d([.,]\d+)?[Ee]\+\d+|\d[.,]\d+[Ee]\d+|\d+[.,]0+|\d{1,3}(,\d{3})+"
)
_WHOLE_NUMBER = re.compile(r"([+-]?[0-9]+)([.,]00?)?")  # 1.000 may be a thousand.


def trimmed(cell: str) -> str:
    """Return a cell without the spaces and invisible characters that pasting leaves in it."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ").strip()


def value_of(keyword: str, cell: str, order: DateOrder | None) -> str:
    """Return a trimmed cell's value as a search takes it, or nothing if the cell is empty.

    Raises ValueError with the reason, which doesn't quote the cell, since it may reach a log.
    """
    marked = marked_text(cell)
    if not (text := cell if marked is None else marked.strip()):
        return ""
    name = dictionary_VR(keyword)
    if marked is None and keyword in IDENTIFYING and _REFORMATTED_NUMBER.fullmatch(text):
        raise ValueError(
            "looks like an ID that a spreadsheet took for a number, as in 1.23E+11 or 123.0. "
            "Format the column as text, and enter the IDs again. "
            "If the ID is right, put an apostrophe before it."
        )
    if "*" in text or "?" in text or not text.strip('^=" '):
        raise ValueError("holds a wildcard, or only separators. Write the whole value.")
    if name in ("UI", "CS") and re.search(r"[,\\]", text):
        raise ValueError("holds several values. Give each a row of its own.")
    if name == "DA":
        return dicom_date(text, order)
    if name in ("IS", "US"):
        if not (number := _WHOLE_NUMBER.fullmatch(text)):
            raise ValueError("is not a whole number in plain digits. Write it as 1001.")
        text = number[1]
    if name == "PN":  # Word processors curl the apostrophe of O'Brien, and scanners don't.
        text = re.sub("[‘’]", "'", text)
    try:
        key = Key.parse((keyword_dict[keyword],), [text])
    except BadRequest as refusal:
        raise ValueError(f"can't be searched for. {refusal}") from None
    if key.is_range:
        raise ValueError("holds a range. Write one value.")
    return text.replace(":", "") if name in ("TM", "DT") else text
