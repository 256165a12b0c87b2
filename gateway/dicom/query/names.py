"""Lists names that came from a client in a Warning header."""

import re
from collections.abc import Sequence

_MOST_NAMES = 10
_LONGEST_NAME = 64
_UNSAFE = re.compile(r"[^\w.-]", re.ASCII)


def list_names(names: Sequence[str]) -> str:
    """Return the names as a short list, with `?` for each character that could be syntax."""
    shown = [_UNSAFE.sub("?", name[:_LONGEST_NAME]) or "?" for name in names[:_MOST_NAMES]]
    more = len(names) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")
