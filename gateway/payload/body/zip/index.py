"""Where each file of a ZIP lies, and what is known of its checksum."""

from array import array
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

from cachetools import LRUCache

from gateway.payload.body.zip import records as records

_CACHED_ENTRIES = 100_000  # about 6 MiB


class IndexEntry(NamedTuple):
    """The place of one file in a ZIP."""

    name: bytes
    size: int
    offset: int
    """The offset of its local header."""

    @property
    def packed(self) -> int:
        return records.stored_size(self.size)

    @property
    def data_offset(self) -> int:
        return self.offset + len(records.local_header(self.name))

    def descriptor(self, crc: int) -> bytes:
        return records.data_descriptor(crc, self.size, self.packed)

    def directory_record(self, crc: int) -> bytes:
        return records.directory_record(self.name, crc, self.size, self.packed, self.offset)


class ZipIndex:
    """The entries of one ZIP that has no compression, in about 60 bytes each.

    Entries are only added, and all of them before it is shared. After that, any request that
    reads a file from its start may note how far it got, and the CRC-32 up to there.
    """

    def __init__(self) -> None:
        self.offsets = array("Q", [0])
        """The offset of each entry, and then that of the central directory."""
        self._directory_size = 0
        self._names = bytearray()
        self._name_offsets = array("I", [0])
        self._sizes = array("Q")
        self._identities = array("q")
        self._summed = array("Q")
        self._crcs = array("I")

    def __len__(self) -> int:
        return len(self._sizes)

    def entry(self, number: int) -> IndexEntry:
        name = self._names[self._name_offsets[number] : self._name_offsets[number + 1]]
        return IndexEntry(bytes(name), self._sizes[number], self.offsets[number])

    @property
    def end_records(self) -> bytes:
        return records.end_records(len(self), self._directory_size, self.offsets[-1])

    @property
    def length(self) -> int:
        """The number of bytes of the whole ZIP."""
        return self.offsets[-1] + self._directory_size + len(self.end_records)

    def add(self, name: str, identity: Hashable, size: int) -> None:
        entry = IndexEntry(name.encode("ascii"), size, self.offsets[-1])
        self.offsets.append(entry.data_offset + entry.packed + len(entry.descriptor(0)))
        self._directory_size += len(entry.directory_record(0))
        self._names += entry.name
        self._name_offsets.append(len(self._names))
        self._sizes.append(size)
        self._identities.append(hash(identity))
        self._summed.append(0)
        self._crcs.append(0)

    def is_at(self, number: int, identity: Hashable) -> bool:
        """Return whether an entry is the file that has this identity."""
        return self._identities[number] == hash(identity)

    def checksum(self, number: int) -> tuple[int, int]:
        """Return how many of an entry's first bytes have been summed, and their CRC-32."""
        return self._summed[number], self._crcs[number]

    def note_checksum(self, number: int, summed: int, crc: int) -> None:
        if summed >= self._summed[number]:
            self._summed[number], self._crcs[number] = summed, crc


class ZipIndexCache:
    """The indexes of the ZIPs that one gateway sent last, so that a resumed one rereads nothing."""

    def __init__(self) -> None:
        self._indexes: LRUCache[Hashable, ZipIndex] = LRUCache(_CACHED_ENTRIES, _weight)

    def get(self, key: Hashable) -> ZipIndex | None:
        return self._indexes.get(key)

    def keep(self, key: Hashable, index: ZipIndex) -> None:
        with suppress(ValueError):  # It is larger than the whole cache.
            self._indexes[key] = index


def _weight(index: ZipIndex) -> int:
    return len(index) + 20  # An empty index takes as much as 20 entries.
