"""A whole search: its scope, its keys, and the attributes and page that it asks for."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gateway import limits
from gateway.dicom import record, tags
from gateway.dicom.query import levels
from gateway.dicom.query.keys import Key, check_ranges
from gateway.dicom.query.levels import Level
from gateway.dicom.record import Record
from gateway.errors import BadRequest

_UNSUPPORTED = {
    "fuzzymatching": "Only literal matching has been performed.",
    "emptyvaluematching": "Empty Value Matching has not been performed.",
    "multiplevaluematching": "Multiple Value Matching has not been performed.",
}
_NOT_KEYS = frozenset({*_UNSUPPORTED, "includefield", "limit", "offset", "accept", "charset"})
_OURS = frozenset({levels.RETRIEVE_URL, levels.AVAILABILITY, tags.CHARACTER_SET})
"""Attributes that describe the answer, and so can't be asked of an archive."""


@dataclass(frozen=True, slots=True)
class Query:
    level: Level
    scope: tuple[str, ...] = ()
    """The UIDs that the path gives: none, a study's, or a study's and a series'."""
    keys: tuple[Key, ...] = ()
    required: frozenset[int] = frozenset()
    """The attributes to return, empty if need be."""
    optional: frozenset[int] = frozenset()
    """The attributes to return where they have a value."""
    offset: int = 0
    limit: int | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def parse(
        cls, level: Level, scope: tuple[str, ...], parameters: Iterable[tuple[str, str]] = ()
    ) -> "Query":
        given: defaultdict[str, list[str]] = defaultdict(list)
        for name, value in parameters:
            given[name].append(value)
        keys, ignored = _keys(level, {n: v for n, v in given.items() if n not in _NOT_KEYS})
        check_ranges(keys)
        fields = [f.strip() for text in given["includefield"] for f in text.split(",") if f.strip()]
        named = {_field(field) for field in fields if field != "all"} | {k.path[0] for k in keys}
        # A search also returns the levels that its path leaves open.
        opened = [other for other in Level if len(scope) <= other <= level]
        optional = levels.LISTED if "all" in fields else levels.IF_KNOWN
        required = {tag for tag in named - _OURS if levels.level_of(tag, level) <= level}
        required.update(*(levels.REQUIRED[other] for other in opened))
        required.update(other.uid for other in Level if other <= level)
        warnings = [
            f"The {name} parameter is not supported. {effect}"
            for name, effect in _UNSUPPORTED.items()
            if _flag(name, given[name])
        ]
        if ignored:
            warnings.append(
                f"These parameters can't be searched by here, and were ignored: {ignored}"
            )
        # A lower level's attributes are never due, but an unlisted one may belong to this level.
        if left_out := sorted(named.difference(required, _OURS, *levels.LISTED.values())):
            listed = ", ".join(map(record.key, left_out[:10]))
            warnings.append(
                f"Only instance searches give these fields, which were left out: {listed}"
            )
        return cls(
            level=level,
            scope=scope,
            keys=keys,
            required=frozenset(required),
            optional=frozenset().union(*(optional[other] for other in opened)) - required,
            offset=_count("offset", given["offset"]) or 0,
            limit=_count("limit", given["limit"]),
            warnings=tuple(warnings),
        )

    def keys_at(self, level: Level) -> list[Key]:
        """The conditions on one level, the path's among them."""
        keys = [
            k for k in self.keys if k.values and levels.level_of(k.path[0], self.level) == level
        ]
        if level < len(self.scope):
            keys.append(Key.parse((level.uid,), [self.scope[level]]))
        return keys

    def uids_at(self, level: Level) -> list[str] | None:
        """The only UIDs that can match at a level, or None if any can."""
        lists = [key.values for key in self.keys_at(level) if key.path == (level.uid,)]
        if not lists:
            return None
        return sorted(set(lists[0]).intersection(*lists[1:]))

    def tags_at(self, level: Level) -> set[int]:
        """The attributes to fetch for one level."""
        wanted = self.required | self.optional
        return {tag for tag in wanted if levels.level_of(tag, self.level) == level}

    def project(self, found: Record) -> Record:
        """The attributes of a match that were asked for."""
        result = {}
        for tag in self.required | self.optional:
            name = record.key(tag)
            if len(found.get(name, ())) > 1:
                result[name] = found[name]
            elif tag in self.required:
                result |= record.attribute(tag)
        return result


def _path(name: str) -> tuple[int, ...] | None:
    steps = [tags.parse(step) for step in name.split(".", limits.NESTING)]
    return None if None in steps else tuple(step for step in steps if step is not None)


def _keys(level: Level, given: dict[str, list[str]]) -> tuple[tuple[Key, ...], str]:
    """The keys, and the names of the parameters that are none, fit for a header."""
    texts: defaultdict[tuple[int, ...], list[str]] = defaultdict(list)
    ignored = []
    for name, values in given.items():
        path = _path(name)
        if path == (levels.MODALITY,) and level is Level.STUDY:
            path = (levels.MODALITIES_IN_STUDY,)
        if path and path[0] not in _OURS and levels.level_of(path[0], level) <= level:
            texts[path] += values
        elif any(values):
            ignored.append(re.sub(r"[^\w.]", "?", name[:64], flags=re.ASCII))
    return tuple(Key.parse(path, values) for path, values in texts.items()), ", ".join(ignored[:10])


def _field(name: str) -> int:
    if not (path := _path(name)):
        raise BadRequest("includefield takes keywords, tags such as 00081030, or all.")
    return path[0]


def _count(name: str, texts: list[str]) -> int | None:
    if not texts:
        return None
    if len(set(texts)) > 1 or not re.fullmatch(r"[0-9]{1,15}", texts[0]):
        raise BadRequest(f"{name} must be one whole number, 0 or more.")
    return int(texts[0])


def _flag(name: str, texts: list[str]) -> bool:
    given = {text.lower() for text in texts}
    if given - {"true", "false"}:
        raise BadRequest(f"{name} must be true or false.")
    return "true" in given
