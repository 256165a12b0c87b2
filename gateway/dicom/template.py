"""Describes an instance from the one before it in its series.

The slices of a series share nearly all of their header. A template remembers the bytes and the
JSON of each top-level attribute. Where the next slice has the same bytes, and the scanner is in
the same state, the scanner skips them. Everything else is scanned as usual, so the result equals
that of a full scan. It describes a CT slice in about a third of the time.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from cachetools import LRUCache
from msgspec.structs import replace

from gateway import limits
from gateway.dicom import tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.describe import Describer, describe, is_noted
from gateway.dicom.events import Bulk, Event
from gateway.dicom.json_model import JsonWriter
from gateway.dicom.layout import Description
from gateway.dicom.reader import Reader
from gateway.dicom.scanner import State
from gateway.errors import Damaged

_SERIES = 16
"""How many series keep a template."""
_HEADER_BYTES, _ATTRIBUTES = 128 * limits.KIB, 1000
"""A template covers no more of a header than this."""
_EVENTS = 1000
"""It leaves out a sequence of this many events."""
_TAG = struct.Struct("<HH")
_FIRST_TAG, _FIRST_PIXELS = 0x00080000, min(tags.PIXELS)
# The scanner or the describer acts on these, so they are always scanned.
_NEVER_SKIPPED = frozenset({tags.CHARACTER_SET, tags.PIXEL_REPRESENTATION, tags.AVAILABLE_SYNTAX})


@dataclass(eq=False, slots=True)
class _Run:
    """Top-level attributes that follow each other, and what scanning them gave."""

    first_tag: int
    last_tag: int
    state: State
    data: bytes
    members: bytes
    noted: list[Event]
    """The offsets of bulk values count from the start of `data`."""
    event_count: int
    attributes: list["_Run"] = field(default_factory=list)
    """A run for each attribute, if there are several."""
    follows: "_Run | None" = None
    """The attribute that came just before this one, if the two may form a run."""


class _Template:
    """The attributes that all slices of one series have shared since it was recorded."""

    def __init__(self, attributes: list[_Run]) -> None:
        self._recorded = len(attributes)
        self._attributes = self._runs = attributes
        self._merged = False

    @property
    def is_useful(self) -> bool:
        return 2 * len(self._attributes) > self._recorded

    async def describe(self, describer: Describer, data: bytes) -> Description:
        """Describe an instance, and stop expecting the attributes in which it differed."""
        differing: set[_Run] = set()
        await _follow(self._runs, describer, data, differing)
        if differing or not self._merged:
            self._attributes = [each for each in self._attributes if each not in differing]
            self._runs, self._merged = list(_merged(self._attributes)), True
        describer.scanner.resume(tags.ALL)
        return await describer.run()


@dataclass(slots=True)
class _Series:
    template: _Template | None = None
    full_scans: int = 0


class SeriesDescriber:
    """Describes small instances that are in memory, with a template for each recent series."""

    def __init__(self, rules: BulkRules) -> None:
        self.shortcuts = 0
        """How many instances a template has described."""
        self._rules = rules
        self._series: LRUCache[bytes, _Series] = LRUCache(_SERIES)

    async def describe(self, file: Reader, data: bytes) -> Description:
        """Return what `describe(file)` does. `data` is all of the file's bytes."""
        # The series' UID among the bytes is only a hint. A wrong template skips less.
        uids = (uid for uid in reversed(list(self._series)) if data.find(uid, 0, _HEADER_BYTES) > 0)
        series = self._series[uid] if (uid := max(uids, key=len, default=b"")) else _Series()
        # Damage is left for the full scan to report, since it has seen all that came before.
        with suppress(Damaged):
            if description := await self._by_template(series, file, data):
                return description
        description = await describe(file, self._rules)
        uid = description.layout.target.series.encode()
        self._series.setdefault(uid, _Series()).full_scans += 1
        return description

    async def _by_template(self, series: _Series, file: Reader, data: bytes) -> Description | None:
        template = series.template
        # Recording costs several scans, so a series whose headers differ is tried ever more rarely.
        if not template and series.full_scans.bit_count() != 1:
            return None
        describer = await Describer.start(file, self._rules)
        if describer.header.deflated or describer.header.encoding.big:
            return None
        if not template:
            series.full_scans += 1
            series.template = _Template(await _record(describer, data, self._rules))
            describer.scanner.resume(tags.ALL)
            return await describer.run()
        description = await template.describe(describer, data)
        if not template.is_useful:
            series.template = None
        self.shortcuts += 1
        return description


async def _scan_below(describer: Describer, tag: int) -> list[Event]:
    """Scan the top-level attributes that come before a tag, and return their first events."""
    describer.scanner.resume(range(tag))
    events: list[Event] = []
    while not describer.done:
        events += await describer.step()
        del events[_EVENTS:]
    return events


async def _record(describer: Describer, data: bytes, rules: BulkRules) -> list[_Run]:
    """Scan a header one attribute at a time, and return those that could be skipped."""
    scanner, attributes = describer.scanner, list[_Run]()
    previous = None
    for _ in range(_ATTRIBUTES):
        start, state = scanner.offset, scanner.state
        if start + _TAG.size > min(len(data), _HEADER_BYTES):
            break
        group, number = _TAG.unpack_from(data, start)
        if not scanner.last_tag < (tag := group << 16 | number) < _FIRST_PIXELS:
            break
        before_sign = scanner.last_tag < tags.PIXEL_REPRESENTATION
        events = await _scan_below(describer, tag + 1)
        if not (scanner.conformant and scanner.ordered) or scanner.offset > _HEADER_BYTES:
            break
        guessed = before_sign and scanner.guessed_sign
        special = tag < _FIRST_TAG or tag in _NEVER_SKIPPED or guessed
        if special or len(events) == _EVENTS or any(e.tag in tags.PIXELS for e in events):
            previous = None
            continue
        text = JsonWriter(rules).write(events)
        noted = _shifted(filter(is_noted, events), -start)
        members = text and b"," + text.removeprefix(b"{")
        run = _Run(tag, tag, state, data[start : scanner.offset], members, noted, len(events))
        if previous and not previous.last_tag < tags.AVAILABLE_SYNTAX < tag:
            run.follows = previous
        attributes.append(previous := run)
    return attributes


async def _follow(
    runs: list[_Run], describer: Describer, data: bytes, differing: set[_Run]
) -> None:
    """Skip each run that the data has too, and scan what lies between them."""
    for run in runs:
        if _skip(run, describer, data):
            continue
        await _scan_below(describer, run.first_tag)
        if _skip(run, describer, data):
            continue
        if run.attributes:
            await _follow(run.attributes, describer, data, differing)
        else:
            differing.add(run)


def _skip(run: _Run, describer: Describer, data: bytes) -> bool:
    scanner = describer.scanner
    if not (
        data.startswith(run.data, scanner.offset)
        and scanner.state == run.state
        and scanner.last_tag < run.first_tag
        and describer.has_json
    ):
        return False
    describer.add_known(run.first_tag, _shifted(run.noted, scanner.offset), run.members)
    scanner.skip(len(run.data), run.last_tag, run.event_count)
    return True


def _merged(attributes: list[_Run]) -> Iterator[_Run]:
    """Join neighbouring attributes, so that one comparison covers them."""
    groups: list[list[_Run]] = []
    for attribute in attributes:
        if groups and groups[-1][-1] is attribute.follows:
            groups[-1].append(attribute)
        else:
            groups.append([attribute])
    return (group[0] if len(group) == 1 else _joined(group) for group in groups)


def _joined(attributes: list[_Run]) -> _Run:
    data, noted = bytearray(), list[Event]()
    for attribute in attributes:
        noted += _shifted(attribute.noted, len(data))
        data += attribute.data
    first, last = attributes[0], attributes[-1]
    members = b"".join(attribute.members for attribute in attributes)
    count = sum(attribute.event_count for attribute in attributes)
    return _Run(
        first.first_tag, last.last_tag, first.state, bytes(data), members, noted, count, attributes
    )


def _shifted(events: Iterable[Event], distance: int) -> list[Event]:
    return [replace(e, offset=e.offset + distance) if type(e) is Bulk else e for e in events]
