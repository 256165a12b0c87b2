"""The table of the cache's entries that are in use, or that the disk doesn't have yet."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import IntEnum, auto

from gateway.archive.pacs.cache.index import CacheRow
from gateway.archive.pacs.cache.received import ReceivedInstance
from gateway.dicom.describe.layout import Target


class EntryState(IntEnum):
    """Where the newest copy of an instance is."""

    ARRIVING = auto()
    UNWRITTEN = auto()
    """It is whole, and in memory."""
    UNINDEXED = auto()
    """It is in its file, and the entry has the row that the index lacks."""
    PASSING = auto()
    """It won't be kept. The entry holds it for as long as it is pinned."""
    ON_DISK = auto()
    """Only the index knows whether there is one. The entry may hold it open for a reader."""


@dataclass(eq=False, slots=True)
class CacheEntry:
    """All that memory holds about one instance."""

    target: Target
    pins: int = 0
    """How many requests have yet to read it. While any has, it is not evicted."""
    state: EntryState = EntryState.ON_DISK
    instance: ReceivedInstance | None = None
    row: CacheRow | None = None
    file: str | None = None
    """A file that is not in the index. It is deleted when the entry releases the instance."""
    generation: int = 0
    """Rises at each change, so that a reader can tell that what it looked up is outdated."""
    size: int = 0
    weight: int = 0
    """The memory that its description takes."""


class EntryTable:
    """The entries by their UIDs, with running totals of what they hold.

    An entry exists for as long as it is pinned or holds a copy. Only `pin` and `move` change
    the totals' inputs, so the totals are always right. An entry holds its instance's source open.
    """

    def __init__(self) -> None:
        self.bytes: Counter[EntryState] = Counter()
        self.memory = self.open_instances = 0
        self._table: dict[Target, CacheEntry] = {}
        self._holding: dict[EntryState, dict[CacheEntry, None]] = defaultdict(dict)

    def get(self, target: Target) -> CacheEntry | None:
        return self._table.get(target)

    def is_pinned(self, target: Target) -> bool:
        entry = self._table.get(target)
        return bool(entry and entry.pins)

    def within(self, scope: Target) -> list[CacheEntry]:
        return [entry for target, entry in self._table.items() if scope.holds(target)]

    def holding(self, state: EntryState) -> list[CacheEntry]:
        """Return the entries that hold a copy in this state, oldest first."""
        return list(self._holding[state])

    def count(self, state: EntryState) -> int:
        return len(self._holding[state])

    def pin(self, target: Target, change: int) -> CacheEntry:
        entry = self._table.get(target) or self._table.setdefault(target, CacheEntry(target))
        entry.pins += change
        self._prune(entry)
        return entry

    def move(
        self,
        entry: CacheEntry,
        state: EntryState,
        instance: ReceivedInstance | None,
        row: CacheRow | None = None,
    ) -> None:
        """Set an entry's state, and what it holds."""
        if instance:
            instance.source.__enter__()
        if entry.instance:
            entry.instance.source.__exit__()
        self._count(entry, -1)
        self._holding[entry.state].pop(entry, None)
        entry.state, entry.instance, entry.row = state, instance, row
        entry.generation += 1
        copy = row or instance
        entry.weight = copy.description.weight if copy and copy.description else 0
        entry.size = (
            (instance.source.size or 0) if instance else row.stat.size if row and row.file else 0
        )
        if copy:
            self._holding[state][entry] = None
        self._count(entry, 1)
        self._prune(entry)

    def _count(self, entry: CacheEntry, sign: int) -> None:
        self.bytes[entry.state] += sign * entry.size
        self.memory += sign * entry.weight
        self.open_instances += sign * bool(entry.instance)

    def _prune(self, entry: CacheEntry) -> None:
        is_needed = entry.pins or entry.instance or entry.row
        if not is_needed and self._table.get(entry.target) is entry:
            del self._table[entry.target]
