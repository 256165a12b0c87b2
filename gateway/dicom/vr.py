"""Value representations: their sizes, and which one a tag has when the file doesn't say."""

from array import array
from functools import lru_cache

from pydicom.datadict import dictionary_VR

from gateway.dicom import tags

BINARY = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})
NUMBERS = {"FD": "d", "FL": "f", "SL": "i", "SS": "h", "SV": "q", "UL": "I", "US": "H", "UV": "Q"}
"""Binary numbers, with their `struct` codes."""
NUMERIC = frozenset({*NUMBERS, "DS", "IS"})
TEXT = frozenset({"LO", "LT", "PN", "SH", "ST", "UC", "UT"})
"""Those that Specific Character Set governs."""
SINGLE = frozenset({"LT", "ST", "UR", "UT"})
"""Those in which a backslash is text."""
ASCII = frozenset({"AE", "AS", "CS", "DA", "DS", "DT", "IS", "TM", "UI", "UR"})
ALL = BINARY | TEXT | ASCII | {*NUMBERS, "AT", "SQ"}
LONG = BINARY | {"SQ", "SV", "UC", "UR", "UT", "UV"}
"""Those whose explicit header has a 32-bit length (PS3.5 7.1.2)."""
MAY_BE_BULK = BINARY | NUMERIC | {"LT", "ST", "UC", "UT"}
"""Those that may be a BulkDataURI (PS3.18 F.2.2)."""

WORD = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), 2),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), 4),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), 8),
}
"""The unit that byte order applies to."""
VALUE_SIZE = {vr: WORD[vr] for vr in NUMBERS} | {"AT": 4}

_LISTS = ALL - LONG - MAY_BE_BULK
_LONGEST_LIST = 1 << 18
_NOT_IN_TEXT = bytes(set(range(32)) - set(b"\t\n\f\r\x1b"))


@lru_cache(maxsize=8192)
def listed(tag: int) -> str:
    """Return the dictionary's entry, such as `US or SS`.

    Private tags stay UN: their bytes are then exact, where a vendor dictionary is a guess.
    """
    if tag & 0x10000:
        return "LO" if tags.is_private_creator(tag) else "UN"
    try:
        entry = dictionary_VR(tag)
    except KeyError:
        return "UN"
    return entry if entry[:2] in ALL else "UN"


def implied(tag: int, length: int, *, signed: bool) -> str:
    """Return the one VR of a tag that is stored without one (PS3.5 A.1)."""
    entry = listed(tag)
    if length > _LONGEST_LIST and entry in _LISTS:
        return "UN"  # As Explicit VR would have it, and so it can be bulk data (PS3.5 6.2.2).
    if len(entry) == 2:
        return entry
    if entry == "US or SS":
        return "SS" if signed else "US"
    return "US" if entry == "US or OW" and length == 2 else "OW"


def fits(vr: str, length: int, head: bytes) -> bool:
    """Return whether a value of this length, which starts with `head`, can have this VR."""
    if vr == "SQ":
        return not length or head.startswith(b"\xfe\xff\x00\xe0")
    if vr in TEXT or vr in ASCII:
        text = head.rstrip(b"\0 ")
        return text.translate(None, _NOT_IN_TEXT) == text and (vr in TEXT or text.isascii())
    return length % VALUE_SIZE.get(vr, WORD.get(vr, 1)) == 0


def swap(data: bytes | bytearray, word: int) -> bytes:
    """Reverse the bytes of each whole word."""
    whole = len(data) - len(data) % word
    words = array({2: "H", 4: "I", 8: "Q"}[word], data[:whole])
    words.byteswap()
    return words.tobytes() + data[whole:]
