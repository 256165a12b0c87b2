"""The values inside an attribute's bytes (PS3.5 6.2)."""

import math
import re
import struct

from gateway.dicom import charsets, vr
from gateway.dicom.parse.events import Element

NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")

_LEADING_SPACE_IS_PADDING = frozenset({"AE", "CS", "DS", "IS", "UI"})
_LUT_DESCRIPTORS = frozenset({0x00281101, 0x00281102, 0x00281103, 0x00283002})
_DECIMAL = re.compile(r"([+-]?)(?=\.?[0-9])([0-9]*)(?:\.([0-9]*))?([eE][+-]?[0-9]+)?")
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
# Wider than PS3.5 9.1, since real UIDs hold letters, but nothing that a path, a header or a
# C-FIND key would read as syntax.
_UID = re.compile(r"(?!\.+$)[0-9A-Za-z._+:=@~-]{1,128}")


def is_uid(text: str) -> bool:
    return _UID.fullmatch(text) is not None


def strings(element: Element) -> list[str]:
    """Return each value as text, without padding. An empty attribute has none."""
    if element.vr in vr.NUMBERS:
        return [_NOT_FINITE.get(text, text) for text in map(repr, _numbers(element))]
    if element.vr == "AT":
        return ["{:04X}{:04X}".format(*tag) for tag in struct.iter_unpack("<HH", element.value)]
    declared = element.charset if element.vr in vr.TEXT else b""
    whole = charsets.decode(element.value, declared, element.vr).rstrip("\0 ")
    if not whole or element.vr in vr.SINGLE:
        return [whole] if whole else []
    if element.vr == "UI":
        whole = whole.replace(" ", "")  # Some writers leave one inside a UID. DCMTK drops it too.
    strip = str.strip if element.vr in _LEADING_SPACE_IS_PADDING else str.rstrip
    return [strip(value, "\0 ") for value in whole.split("\\")]


def _numbers(element: Element) -> list[int]:
    numbers = [
        number for (number,) in struct.iter_unpack(f"<{vr.NUMBERS[element.vr]}", element.value)
    ]
    if numbers and element.vr == "SS" and element.tag in _LUT_DESCRIPTORS:
        numbers[0] &= 0xFFFF  # The count of entries is unsigned whatever the VR (PS3.3 C.11.1.1).
    return numbers


def decimal(text: str) -> str | None:
    """Return a DS or IS as a JSON number with the same digits, or None if it is no number."""
    found = _DECIMAL.fullmatch(text)
    if not found or not math.isfinite(float(text)):
        return None
    sign, whole, fraction, exponent = found.groups("")
    return f"{sign.strip('+')}{whole.lstrip('0') or 0}{fraction and '.'}{fraction}{exponent}"


def name_groups(name: str) -> dict[str, str]:
    """Return the groups of a person name that aren't empty."""
    groups = zip(NAME_GROUPS, name.split("=", 2), strict=False)
    return {group: text for group, text in groups if text}


def first(element: Element | None) -> str:
    """Return the first value as text, or an empty string."""
    texts = strings(element) if element else ()
    return texts[0].strip() if texts else ""


def integer(element: Element | None) -> int:
    """Return the first value as a count, or 0."""
    if not element:
        return 0
    if element.vr == "US":
        return int.from_bytes(element.value[:2], "little")
    number = decimal(first(element))
    return int(float(number)) if number and 0 <= float(number) < 1 << 32 else 0


def text(tag: int, value: str, parent: str = "") -> Element:
    """Return an attribute of ASCII text, with the dictionary's VR."""
    return Element(parent, tag, vr.listed(tag), value.encode("ascii", "replace"))


def unsigned(tag: int, value: int, parent: str = "") -> Element:
    return Element(parent, tag, "US", value.to_bytes(2, "little"))
