"""Completes a list by wildcards, which reach matches that have neither date nor time."""

import string
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from gateway.archive.pacs.query.caps import CutShort, FindOutcome
from gateway.archive.pacs.query.find import Visit
from gateway.archive.pacs.query.finder import SPLITTING_KEYS, Finder, Sample
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dimse.errors import OperationFailed

_CHARACTERS = frozenset(string.ascii_letters + string.digits + string.punctuation + " ") - {*"*?\\"}
_OF_UIDS = frozenset(string.digits + ".")
_SELDOM = 20
_SQL_WILDCARDS = frozenset("%_")


class _Unsplit(Exception):
    """The PACS doesn't match a key's wildcards as the standard says."""


@dataclass(eq=False, repr=False)
class TextSplit:
    """The split of one list into the values of a key that start with each character, and so on."""

    _finder: Finder
    _visit: Visit

    async def complete(self, keys: Record, sample: Sample, counted: int | None = None) -> None:
        """Visit every match of a query whose list is in doubt, or raise `CutShort`."""
        for tag in self._usable(keys, sample):
            with suppress(_Unsplit, OperationFailed):
                if await self._split(tag, keys, sample) >= (counted or 0):
                    return
        if sample.outcome is FindOutcome.CAPPED:
            raise CutShort(sample.length)

    def _usable(self, keys: Record, sample: Sample) -> Iterator[int]:
        """Yield the keys that are free, and in which sampled matches have plain values.

        No wildcard reaches an empty value, so a key that a few matches lack comes last.
        """
        level = self._finder.level
        free = [tag for tag in SPLITTING_KEYS[level] if not (level or record.values_of(keys, tag))]
        is_capped, patchy = sample.outcome is FindOutcome.CAPPED, []
        for tag in sorted(free, key=lambda tag: len(set(sample.values(tag))) == 1):
            values = sample.values(tag)
            odd = sum(not (value and _CHARACTERS.issuperset(value)) for value in values)
            if not odd and (is_capped or len(set(values)) > 1):
                yield tag
            elif odd and odd * _SELDOM <= len(values):
                patchy.append(tag)
        if is_capped:
            yield level.uid  # The standard has no wildcards in UIDs, but many archives do.
        yield from patchy

    async def _split(self, tag: int, keys: Record, sample: Sample) -> int:
        """Ask for all the parts of a list, and return how many matches they gave."""
        unseen, total, is_uid = set(sample.rows), 0, tag == self._finder.level.uid

        async def ask(pattern: str) -> Sample:
            nonlocal total
            part = await self._finder.ask(keys | record.attribute(tag, pattern), self._visit)
            unseen.difference_update(part.rows)
            total += part.length * part.is_whole
            if part.rows.keys() - sample.rows and sample.length == len(sample.rows):
                self._finder.scu.caps.learn(sample.length)
                sample.outcome = FindOutcome.CAPPED
            return part

        # One query takes all values with a rare character, so the tree needs only the common ones.
        common = set(_OF_UIDS if is_uid else "".join(sample.values(tag))) & _CHARACTERS
        for rare in () if is_uid else sorted(_CHARACTERS - common):
            if not (part := await ask(f"*{rare}*")).is_whole:
                values = part.values(tag)
                if all(rare in v for v in values) and (values or rare not in _SQL_WILDCARDS):
                    common.add(rare)
        stems = [""]
        while stems:
            stem = stems.pop()
            if stem.strip() and not is_uid and not (part := await ask(stem)).is_whole:
                await self.complete(keys | record.attribute(tag, stem), part)
                unseen -= {uid for uid, row in sample.rows.items() if row[tag] == stem}
                total += part.length
            for character in sorted(common if stem else common - {" "}):
                # UIDs begin alike, and differ at their ends.
                longer = character + stem if is_uid else stem + character
                if not (part := await ask(f"*{longer}" if is_uid else f"{longer}*")).is_whole:
                    fits = str.endswith if is_uid else str.startswith
                    if not all(fits(value.lower(), longer.lower()) for value in part.values(tag)):
                        raise _Unsplit
                    stems.append(longer)
        if not total or 2 * len(unseen) > len(sample.rows):  # A few may have been deleted.
            raise _Unsplit
        return total
