"""Character sets: reading those that files declare, and writing those that clients ask for."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from pydicom.charset import (
    CODES_TO_ENCODINGS,
    STAND_ALONE_ENCODINGS,
    default_encoding,
    encode_string,
    python_encoding,
)

from gateway.dicom import vr


class Charset(NamedTuple):
    """A character set that the gateway can write."""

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
_CODECS = {_squeeze(term): codec for term, codec in python_encoding.items()}
_CODECS |= dict.fromkeys(("ISOIR203", "ISO2022IR203"), "iso8859_15")  # newer than pydicom's table
_CODECS |= {_squeeze(c.name): _CODECS[_squeeze(c.term)] for c in _WRITABLE}
_DEFINED = frozenset(_CODECS)
# Misspellings that leave no doubt: a registration number after the wrong prefix, or an IANA name.
_CODECS |= {
    prefix + term.rpartition("IR")[2]: codec
    for term, codec in _CODECS.items()
    if re.fullmatch(r"ISO(2022)?IR\d+", term)
    for prefix in ("ISOIR", "ISO2022IR", "IR")
}
_CODECS |= {
    _squeeze(name): _CODECS[f"IR{number}"]
    for number, names in (
        (13, "Shift_JIS SJIS"),
        (58, "GB2312 EUC-CN"),
        (100, "Latin1"),
        (101, "Latin2"),
        (148, "Latin5"),
        (149, "EUC-KR KS_C_5601-1987 KS_X_1001"),
        (203, "Latin9"),
    )
    for name in names.split()
}
_CODECS |= {
    f"{name}{page}": f"cp{page}" for name in ("WINDOWS", "CP") for page in range(1250, 1259)
}
_STAND_ALONE = frozenset(python_encoding[term] for term in STAND_ALONE_ENCODINGS)

# ISO 2022 has one set for the bytes below 128 and one for the rest (PS3.3 Tables C.12-3, C.12-4).
_ESC = b"\x1b"
_ROMAN = (b"\x1b(B", b"\x1b(J")
_KANJI = (b"\x1b$B", b"\x1b$(D")
_ESCAPES = CODES_TO_ENCODINGS | {b"\x1b-b": "iso8859_15"}
_LOWER_ONLY = frozenset({default_encoding, *(_ESCAPES[escape] for escape in _KANJI)})
_RUNS = re.compile(rb"\x1b[$()-]+[A-Za-z]|[\x80-\xff]+|[!-~]+|.", re.DOTALL)
_CONTROLS = b"\r\n\t\f"


def writable(name: str) -> Charset | None:
    """Look up an IANA name or a DICOM term, however it is punctuated."""
    return _BY_NAME.get(_squeeze(name))


def readable(name: str) -> bool:
    """Return whether each term is a defined term, or the name of a set that we can write."""
    return all(_squeeze(term) in _DEFINED for term in name.split("\\"))


@lru_cache(maxsize=256)
def _codecs(declared: bytes) -> list[str]:
    """Return Python's codecs for a Specific Character Set. An unknown term reads as Latin-1."""
    terms = declared.decode("latin-1").split("\\")
    return [_CODECS.get(_squeeze(term), default_encoding) for term in terms]


def decode(value: bytes, declared: bytes, representation: str) -> str:
    """Decode a whole value. Split it only afterwards: a 5C byte may be half of a character."""
    if value.isascii() and _ESC not in value:
        return value.decode("ascii")
    codecs = _codecs(declared)
    # Writers leave out the escape sequence where only one declared set could be meant.
    upper = next((codec for codec in codecs if codec not in _LOWER_ONLY), default_encoding)
    if _ESC not in value or upper in _STAND_ALONE:
        return value.decode(upper, "replace")
    delimiters = _CONTROLS + (b"" if representation in vr.SINGLE else b"\\")
    delimiters += b"^=" if representation == "PN" else b""
    return "".join(_switching(value, upper, delimiters if upper == codecs[0] else b""))


def _switching(value: bytes, first: str, delimiters: bytes) -> Iterator[str]:
    """Follow escape sequences. A delimiter brings back the first set (PS3.5 6.1.2.5.3)."""
    upper, kanji = first, b""
    for run in _RUNS.findall(value):
        if run in _ESCAPES:
            kanji = run if run in _KANJI else b""
            upper = upper if kanji or run in _ROMAN else _ESCAPES[run]
        elif not run.isascii():
            yield run.decode(upper, "replace")
        elif kanji and run[0] > 0x20:
            yield (kanji + run).decode(_ESCAPES[kanji], "replace")
        else:
            kanji = b"" if run in _CONTROLS else kanji
            upper = first if run.translate(None, delimiters) != run else upper
            yield run.decode("ascii")


def encode(text: str, declared: bytes, representation: str) -> bytes:
    """Return the bytes that `decode` reads as `text`. Raises `UnicodeError` if there are none."""
    codecs = _codecs(declared)
    # Latin-1 is only our guess at undeclared text, and other readers don't know a misspelt term.
    if text.isascii() or codecs == [default_encoding] or not readable(declared.decode("latin-1")):
        return text.encode("ascii")
    # Each delimiter is written in the first character set (PS3.5 6.1.2.5.3).
    runs = [encode_string(run, codecs) for run in re.split(r"([\\^=\r\n\t\f])", text) if run]
    needs_escapes = len(codecs) > 1 and codecs[0] in _LOWER_ONLY
    unannounced = needs_escapes and not all(run.isascii() or _ESC in run for run in runs)
    if unannounced or decode(b"".join(runs), declared, representation) != text:
        raise UnicodeError
    return b"".join(runs)
