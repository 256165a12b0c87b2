"""Where recent pages of search results ended, so that the next page needn't read them again."""

from collections.abc import Hashable
from dataclasses import replace

from cachetools import TTLCache

from gateway.dicom.query import Query

_SECONDS = 60.0
_MOST = 256


class Bookmarks:
    """The bookmarks of the latest searches, each under the offset of the page that follows it.

    C-FIND has no offset, so without them, reading all pages would take quadratic time. Each is
    used once. A page without one is the same, and only slower.
    """

    def __init__(self) -> None:
        self._held: TTLCache[int, str] = TTLCache(_MOST, _SECONDS)

    def take(self, query: Query, scope: Hashable) -> str:
        """Return where a page starts, or "". `scope` is all else that its matches depend on."""
        return self._held.pop(_key(query, scope, query.offset), "") if query.offset else ""

    def keep(self, query: Query, scope: Hashable, bookmark: str) -> None:
        """Record where a full page ended."""
        if bookmark and query.limit:
            self._held[_key(query, scope, query.offset + query.limit)] = bookmark


def _key(query: Query, scope: Hashable, offset: int) -> int:
    return hash((replace(query, offset=offset, limit=None), scope))
