"""Searches by C-FIND. The PACS narrows a search, and `gateway.dicom.query` checks each match."""

import re
from collections.abc import AsyncGenerator

import msgspec

from gateway import limits
from gateway.archive.hierarchy import COUNTS, LISTS, decode_record, limit_parents, target_of
from gateway.archive.pacs.cache.cache import Cache
from gateway.archive.pacs.query.dates import split_dates
from gateway.archive.pacs.query.find import FindOutcome, FindScu
from gateway.archive.pacs.query.identifiers import LEVEL, count_of, return_keys
from gateway.archive.pacs.query.summary import Summarizer
from gateway.dicom import tags, vr
from gateway.dicom.describe.layout import Target, available_syntax
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Key, Level, Query, levels
from gateway.dicom.query.keys import label_of, matches
from gateway.notices import Code, Notice, Notices

_CHILD_COUNT = {
    Level.SERIES: levels.STUDY_SERIES_COUNT,
    Level.INSTANCE: levels.SERIES_INSTANCE_COUNT,
}
# Archives compare times and numbers as text, so that `4` misses `+4`, and those are matched here.
_SAFE_TO_SEND = vr.TEXT | {"AE", "AS", "CS", "DA", "UI"}
# Timezone Offset From UTC describes the query's times, and may not be empty (PS3.4 C.4.1.1.3.1).
_NEVER_SENT = frozenset({LEVEL, 0x00080201})
_LONGEST_UID_LIST = 256
_PAST_THE_LIMIT = 4
_GROWTH = 8


class PacsSearch:
    """One search. It lists one level at a time for `gateway.archive.hierarchy.walk`.

    Each list is read, as far as the search is likely to need it, before any of it is yielded.
    So no association is held while the level below is asked for, or while a client is slow.
    """

    def __init__(self, query: Query, scu: FindScu, cache: Cache) -> None:
        self.notices = Notices()
        self._query = query
        self._scu = scu
        self._cache = cache
        self._summarizer = Summarizer(scu)
        self._lists = 0
        self._given = set[int]()
        self._blank = set[int]()

    async def children(self, level: Level, parents: Record) -> AsyncGenerator[Record, None]:
        """Yield the matches at one level that lie below the given parents."""
        query = self._query
        self._count_list(1)
        if query.uids_at(level) == []:
            return
        within = target_of(parents)
        keys, wanted = query.keys_at(level), query.tags_at(level)
        summed = wanted & (COUNTS[level] | LISTS if level is Level.STUDY else COUNTS[level])
        early = [key for key in keys if key.path[0] not in summed]
        if level < query.level:
            wanted.add(_CHILD_COUNT[Level(level + 1)])
        names, identifier = set(map(record.key, wanted)), self._identifier(level, wanted)
        counted = count_of(parents, _CHILD_COUNT[level]) if level and not keys else None
        # Few archives tell an instance's syntax, but that of a cached copy is what we serve.
        cached = await self._cache.syntaxes(within) if level is Level.INSTANCE else {}
        async for found in self._rows(level, within, identifier, early, counted):
            uid = record.text_of(found, level.uid)
            if lacking := {tag for tag in summed if not any(record.values_of(found, tag))}:
                own = within._replace(**{level.name.lower(): uid})
                found |= await self._summarizer.summarize(own, lacking)
            for tag in summed & LISTS:
                if listed := record.values_of(found, tag):
                    found |= record.attribute(tag, *sorted(set(map(str, listed))))
            if syntax := cached.get(uid) or record.text_of(found, tags.AVAILABLE_SYNTAX):
                found |= record.attribute(tags.AVAILABLE_SYNTAX, available_syntax(syntax))
            if self._meets([key for key in keys if key not in early], found):
                yield {name: found[name] for name in names & found.keys()}
        if level is Level.STUDY:
            for tag in self._blank - self._given:
                self.notices.add(Notice(Code.KEY_WITHOUT_VALUES, names=(label_of((tag,)),)))

    async def _rows(
        self, level: Level, within: Target, identifier: Record, keys: list[Key], counted: int | None
    ) -> AsyncGenerator[Record, None]:
        """Yield a level's matches. C-FIND has no paging, so to get more it asks again."""
        query, seen = self._query, set[str]()
        limit = limits.SEARCH_RESULTS if query.limit is None else query.limit
        most, pending = query.offset + limit + _PAST_THE_LIMIT, [identifier]

        def collect(found: Record) -> bool:
            days.add(record.text_of(found, levels.STUDY_DATE))
            uid = record.text_of(found, level.uid)
            if uid not in seen and self._meets(keys, found):
                seen.add(uid)
                page.append(msgspec.json.encode(found))  # JSON takes far less memory than a record.
            return len(page) >= most

        while pending:
            asked, page, days = pending.pop(), list[bytes](), set[str]()
            most = min(most, limits.SEARCH_RESULTS + _PAST_THE_LIMIT)
            outcome = await self._scu.find(level, within, asked, collect)
            if outcome is FindOutcome.STOPPED:
                pending.append(asked)
                most *= _GROWTH
            elif outcome is FindOutcome.CAPPED:
                pending += self._narrowed(level, asked, days)
            elif len(seen) < (counted or 0):
                self.notices.add(Notice(Code.FEWER_THAN_COUNTED))
            for text in page:
                yield decode_record(text)

    def _narrowed(self, level: Level, identifier: Record, days: set[str]) -> list[Record]:
        """Return queries that cover one that the PACS cut off, or note that there are none."""
        dates = record.text_of(identifier, levels.STUDY_DATE)
        ranges = split_dates(dates, days) if level is Level.STUDY else []
        self._count_list(len(ranges))
        if not ranges:
            self.notices.add(Notice(Code.CAPPED))
        elif not dates:
            self.notices.add(Notice(Code.UNDATED_MISSING))
        return [identifier | record.attribute(levels.STUDY_DATE, each) for each in ranges]

    def _count_list(self, more: int) -> None:
        self._lists += more
        limit_parents(self._lists)

    def _identifier(self, level: Level, wanted: set[int]) -> Record:
        """Return the C-FIND identifier that asks for the wanted attributes at one level."""
        askable = (
            tag
            for tag in wanted - _NEVER_SENT
            if tag > tags.CHARACTER_SET and vr.implied(tag, 0, signed=False) not in vr.BINARY
        )
        identifier = return_keys(*askable)
        if level is Level.STUDY:
            # If the PACS stops at its limit, `_narrowed` splits the query by the dates that came.
            identifier |= return_keys(levels.STUDY_DATE)
        for key in self._query.keys_at(level):
            if self._is_sendable(key) and record.key(key.path[0]) in identifier:
                identifier |= record.attribute(key.path[0], *_widened(key))
        return identifier

    def _is_sendable(self, key: Key) -> bool:
        """Return whether a key is safe to put in the C-FIND identifier.

        It is not if the PACS might read it more narrowly than we do, or if the query's character
        set can't hold it. Such a key is sent empty, and `_meets` checks it against each result.
        """
        writable = self._scu.identifiers.can_write if key.vr in vr.TEXT else str.isascii
        return (
            len(key.path) == 1
            and key.vr in _SAFE_TO_SEND
            and len(key.values) <= (_LONGEST_UID_LIST if key.vr == "UI" else 1)
            and all(map(writable, key.values))
        )

    def _meets(self, keys: list[Key], found: Record) -> bool:
        """Return whether a match meets the keys, since a PACS may ignore some.

        A key whose attribute the PACS doesn't return is skipped, with a notice.
        """
        checkable = []
        for key in keys:
            tag = key.path[0]
            if record.key(tag) in found:
                checkable.append(key)
                (self._given if record.values_of(found, tag) else self._blank).add(tag)
            else:
                self.notices.add(Notice(Code.KEY_NOT_RETURNED, names=(label_of((tag,)),)))
        return matches(checkable, found)


def _widened(key: Key) -> list[str]:
    """Return a key's values to send, with `*` in place of each `?` in text.

    In Orthanc and dcmqrscp, `?` matches one byte, which may be less than a character.
    """
    values = (re.sub(r"[?*]+", "*", value) if key.vr in vr.TEXT else value for value in key.values)
    return [value for value in values if value != "*"]
