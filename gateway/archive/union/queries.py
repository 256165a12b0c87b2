"""The queries that one search of a union makes of its members."""

from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Sequence
from contextlib import aclosing, suppress
from typing import TypeVar

from gateway.archive.hierarchy import limit_parents
from gateway.archive.union.member import Member, MemberFailed
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Key, Level, Query
from gateway.dicom.query.keys import label_of, matches
from gateway.dicom.values import is_uid
from gateway.errors import Damaged
from gateway.notices import Code, Notice, Notices

T = TypeVar("T")


def narrowed(
    level: Level, scope: tuple[str, ...], keys: Iterable[Key], wanted: Iterable[int]
) -> Query:
    """Return a query for some attributes, and for those that its keys and its UIDs need."""
    keys = tuple(keys)
    uids = (above.uid for above in Level if above <= level)
    return Query(level, scope, keys, frozenset({*wanted, *uids, *(key.path[0] for key in keys)}))


class MemberQueries:
    """One search's way to its members, and the owner of its notices.

    A required member's failure ends the search. Another is named in a notice, and is not asked
    again. When all have failed, it raises.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self.notices = Notices()
        self._failed = set[Member]()
        self._parents = 0

    async def records(self, member: Member, query: Query) -> AsyncGenerator[Record, None]:
        """Yield a member's matches, as far as it gives them."""
        if member in self._failed:
            return
        try:
            async with aclosing(member.search(query, self.notices)) as records:
                async for found in records:
                    if is_uid(record.text_of(found, query.level.uid)):
                        yield found
                    else:
                        self.notices.add(member.attributed(Notice(Code.INVALID_UID)))
        except (MemberFailed, Damaged):
            self._failed.add(member)
            self.notices.add(member.attributed(Notice(Code.ARCHIVE_DOWN)))
            if member.required or len(self._failed) == len(self.members):
                raise

    async def attempt(
        self, member: Member, query: Query, take: Callable[[Record], T]
    ) -> list[T] | None:
        """Return a part of each match, or None on a failure, which the member is forgiven."""
        if member not in self._failed:
            with suppress(MemberFailed, Damaged):
                async with aclosing(member.search(query, self.notices)) as records:
                    return [take(found) async for found in records]
        return None

    def meets(self, keys: Collection[Key], found: Record) -> bool:
        """Return whether a record meets the keys. One whose attribute it lacks gets a notice."""
        unknown = [key for key in keys if record.key(key.path[0]) not in found]
        if not matches((key for key in keys if key not in unknown), found):
            return False
        for key in unknown:
            self.notices.add(Notice(Code.KEY_NOT_RETURNED, names=(label_of(key.path[:1]),)))
        return True

    def count_parent(self, holders: Iterable[Member]) -> None:
        """Count a study or series that is looked into, if that takes a query over the network."""
        self._parents += not all(member.traits.indexed for member in holders)
        limit_parents(self._parents)
