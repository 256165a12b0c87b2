"""Character sets: reading those that files declare, and writing those that clients ask for."""

import re
from functools import lru_cache
from typing import NamedTuple

from pydicom.charset import convert_encodings, decode_bytes, encode_string, python_encoding
from pydicom.valuerep import TEXT_VR_DELIMS


class Charset(NamedTuple):
    name: str
    """Its IANA name, which Python's codecs know too."""
    term: str
    """Its value in Specific Character Set."""


UTF_8 = Charset("utf-8", "ISO_IR 192")

# PS3.18 Annex D
_WRITABLE = (
    UTF_8,
    Charset("us-ascii", ""),
    *(
        Charset(f"iso-8859-{part}", f"ISO_IR {number}")
        for part, number in enumerate((100, 101, 109, 110, 144, 127, 126, 138, 148), 1)
    ),
    Charset("iso-8859-15", "ISO_IR 203"),
    Charset("tis-620", "ISO_IR 166"),
    Charset("iso-2022-jp", "\\ISO 2022 IR 87"),
    Charset("gb18030", "GB18030"),
    Charset("gbk", "GBK"),
)
NAMES = tuple(charset.name for charset in _WRITABLE)


def _squeeze(name: str) -> str:
    return "".join(filter(str.isalnum, name)).upper()


_BY_NAME = {_squeeze(name): charset for charset in _WRITABLE for name in charset if name}
_TERMS = {_squeeze(term): term for term in python_encoding}
_TERMS |= {_squeeze(c.name): c.term for c in _WRITABLE if c.term in python_encoding}
_LATIN_9 = ("ISOIR203", "ISO2022IR203")  # newer than pydicom's table


def writable(name: str) -> Charset | None:
    """Look up an IANA name or a DICOM term, however it is punctuated."""
    return _BY_NAME.get(_squeeze(name))


@lru_cache(maxsize=256)
def _codecs(declared: bytes) -> list[str]:
    """Python's codecs for a Specific Character Set. An unknown term reads as Latin-1."""
    names = [_squeeze(term) for term in declared.decode("latin-1").split("\\")]
    if names[0] in _LATIN_9:
        return ["iso8859_15"]
    return convert_encodings([_TERMS.get(name, "") for name in names])


def decode(value: bytes, declared: bytes) -> str:
    """Decode a whole value. Split it only afterwards: a 5C byte may be half of a character."""
    if value.isascii() and b"\x1b" not in value:
        return value.decode("ascii")
    return decode_bytes(value, _codecs(declared), TEXT_VR_DELIMS)


def encode(text: str, declared: bytes) -> bytes:
    """The bytes that `decode` reads as `text`. Raises `UnicodeError` if there are none."""
    if text.isascii() or not declared.strip():
        return text.encode("ascii")
    # Each delimiter is written in the first character set (PS3.5 6.1.2.5.3).
    runs = re.split(r"([\\^=\r\n\t\f])", text)
    value = b"".join(encode_string(run, _codecs(declared)) for run in runs if run)
    if decode(value, declared) != text:
        raise UnicodeError
    return value
