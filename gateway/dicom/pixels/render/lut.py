"""Lookup tables: modality, VOI and palette (PS3.3 C.11.1.1, C.11.2.1.1, C.7.6.3.1.5, C.7.9.2)."""

from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.render.attributes import numbers, octets

_DISCRETE, _LINEAR, _INDIRECT = range(3)
_MOST_ENTRIES = 1 << 16


@dataclass(frozen=True, slots=True)
class Lut:
    """A lookup table, whose entries have `bits` bits each."""

    first: int
    """The input that maps to the first entry."""
    entries: Samples
    bits: int

    def __call__(self, inputs: Samples) -> Samples:
        """Return the entry for each input. An input beyond either end takes that end's entry."""
        offsets = np.nan_to_num(inputs - float(self.first), copy=False)
        return self.entries.take(offsets.clip(0, len(self.entries) - 1).astype(np.intp), axis=0)


def read(dataset: Dataset, prefix: str, *, signed: bool) -> Lut | None:
    """Return the table in {prefix}Descriptor and {prefix}Data, if it is whole.

    `signed` says whether inputs can be negative, which the descriptor's VR often gets wrong.
    """
    descriptor = numbers(dataset, f"{prefix}Descriptor")
    if len(descriptor) != 3:
        return None
    count, first, bits = map(int, descriptor)
    count = count % _MOST_ENTRIES or _MOST_ENTRIES
    if signed and first >= 1 << 15:
        first -= 1 << 16
    entries = _entries(dataset, prefix, count, bits)
    if len(entries) < count or not 1 <= bits <= 16:
        return None
    entries = entries[:count]
    return Lut(first, entries, max(bits, int(entries.max()).bit_length()))


def _entries(dataset: Dataset, prefix: str, count: int, bits: int) -> Samples:
    if data := octets(dataset, f"{prefix}Data"):
        # Eight-bit entries should take a byte each, but many writers give them a word.
        return _words(data, 1 if len(data) == count + count % 2 and count > 1 else 2)
    if data := octets(dataset, f"Segmented{prefix}Data"):
        size = 1 if bits == 8 else 2
        try:
            return np.array(_expand(_words(data, size).tolist(), size, count), np.uint16)
        except (IndexError, ValueError):
            return np.empty(0)
    return np.array([int(entry) & 0xFFFF for entry in numbers(dataset, f"{prefix}Data")], np.uint16)


def _words(data: bytes, size: int) -> Samples:
    return np.frombuffer(data, f"<u{size}", count=len(data) // size)


def _expand(words: list[int], size: int, count: int) -> list[int]:
    """Expand segments until there are `count` entries. Each adds some, which bounds the work."""
    entries: list[int] = []
    position = 0
    while len(entries) < count:
        if words[position] != _INDIRECT:
            position = _add_segment(words, position, entries)
            continue
        end = position + 2 + 4 // size
        offset = sum(word << 8 * size * n for n, word in enumerate(words[position + 2 : end]))
        source = offset // size
        for _ in range(words[position + 1]):
            if len(entries) < count:
                source = _add_segment(words, source, entries)
        position = end
    return entries


def _add_segment(words: list[int], position: int, entries: list[int]) -> int:
    """Add a discrete or linear segment's entries, and return where the next segment starts."""
    kind, length, first = words[position : position + 3]
    if kind == _DISCRETE and length:
        entries += words[position + 2 : position + 2 + length]
        return position + 2 + length
    if kind == _LINEAR and length:
        start = entries[-1]
        entries += [round(start + (first - start) * n / length) for n in range(1, length + 1)]
        return position + 3
    raise ValueError("not a segment that adds entries")
