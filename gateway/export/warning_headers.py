"""What the `Warning` headers of an answer mean for an export (PS3.18 8.3.4.4, RFC 7234 5.5)."""

import re
from collections.abc import Iterable
from enum import Enum, auto

_START = re.compile(r'(?:^|,)\s*\d{3} [^\s"]+:? +')
_LONGEST = 500


class Meaning(Enum):
    """What a warning says about the answer that carries it."""

    MORE_RESULTS = auto()
    """There is another page."""
    HARMLESS = auto()
    """Nothing that the service offers is missing."""
    TRANSIENT = auto()
    """The answer may be incomplete, and a later one may not be."""
    INCOMPLETE = auto()
    """The answer may be incomplete. This is the meaning of any warning that we don't know."""


_MEANINGS = {
    Meaning.MORE_RESULTS: "additional results|results exceeded the maximum",
    Meaning.HARMLESS: (
        "withheld|matched as one value|can't give these fields|more than one Patient ID"
        "|only literal matching|counts were left out"
    ),
    Meaning.TRANSIENT: "ask again",
}


def warnings_of(headers: Iterable[str]) -> list[tuple[Meaning, str]]:
    """Return the meaning and text of each warning. A proxy may have joined several in a header."""
    texts = (text.strip('" ')[:_LONGEST] for header in headers for text in _START.split(header))
    return [(_meaning(text), text) for text in texts if text]


def _meaning(text: str) -> Meaning:
    known = (meaning for meaning, words in _MEANINGS.items() if re.search(words, text, re.I))
    return next(known, Meaning.INCOMPLETE)
