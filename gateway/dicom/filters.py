"""Changes to a run of events. Each filter keeps its place from one batch to the next."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping

from msgspec.structs import replace

from gateway.dicom import charsets, tags, values, vr
from gateway.dicom.events import (
    Bulk,
    Element,
    Encapsulated,
    Event,
    Item,
    ItemEnd,
    Sequence,
)
from gateway.errors import NotAcceptable

Edits = Mapping[int, Element | None]
"""Attributes to set in one data set; None removes one."""

_PLAIN = (Element, Bulk)
_ATTRIBUTES = frozenset({Element, Bulk, Encapsulated, Sequence})


class Select:
    """Keeps some top-level attributes, with all that they hold."""

    def __init__(self, wanted: Container[int]) -> None:
        self._wanted = wanted
        self._keeping = False

    def __call__(self, events: Iterable[Event]) -> list[Event]:
        kept = []
        for event in events:
            if not event.parent:
                self._keeping = event.tag in self._wanted
            if self._keeping:
                kept.append(event)
        return kept


class Amend:
    """Sets and removes attributes, keeping tags in order. `edits` is asked for each data set."""

    def __init__(self, edits: Callable[[str], Edits]) -> None:
        self._edits = edits
        self._pending = [self._sorted("")]  # for each open data set, the lowest tag last

    def __call__(self, events: Iterable[Event]) -> Iterator[Event]:
        pending = self._pending[-1]
        for event in events:
            kind = type(event)
            if kind is ItemEnd:
                yield from self.close()
                pending = self._pending[-1]
            elif type(event) is Item:
                self._pending.append(pending := self._sorted(event.inside))
            elif pending and pending[-1][0] <= event.tag and kind in _ATTRIBUTES:
                due = dict(self._take(pending, event.tag))
                if kind in (Sequence, Encapsulated):
                    due.pop(event.tag, None)  # Only a plain value can be replaced.
                yield from filter(None, due.values())
                if event.tag in due:
                    continue
            yield event

    def close(self) -> list[Element]:
        """What belongs after the last attribute of the data set."""
        return [element for _, element in reversed(self._pending.pop()) if element]

    def _sorted(self, parent: str) -> list[tuple[int, Element | None]]:
        return sorted(self._edits(parent).items(), reverse=True)

    @staticmethod
    def _take(
        pending: list[tuple[int, Element | None]], tag: int
    ) -> Iterator[tuple[int, Element | None]]:
        while pending and pending[-1][0] <= tag:
            yield pending.pop()


def without_file_meta(events: list[Event]) -> list[Event]:
    """Drop the copies of File Meta that some writers leave at the top of the data set."""
    if events and events[0].tag >= tags.FILE_META.stop and not events[0].parent:
        return events
    return [
        e for e in events if e.parent or e.tag not in tags.FILE_META or not isinstance(e, _PLAIN)
    ]


def in_order(events: Iterable[Event]) -> list[Event]:
    """Sort a whole data set by tag. Of a repeated tag the last counts, as in pydicom."""
    open_sets: list[dict[int, list[Event]]] = [{}]
    for event in events:
        if isinstance(event, ItemEnd):
            item = open_sets.pop()
            open_sets[-1][event.tag] += (e for tag in sorted(item) for e in item[tag])
        if type(event) in _ATTRIBUTES:
            open_sets[-1][event.tag] = []
        open_sets[-1][event.tag].append(event)
        if type(event) is Item:
            open_sets.append({})
    return [event for tag in sorted(open_sets[0]) for event in open_sets[0][tag]]


def recode(event: Event, charset: charsets.Charset) -> Event:
    """The same event with its text in `charset`."""
    if isinstance(event, Bulk) and event.vr in vr.TEXT:
        raise NotAcceptable("A text is too long to convert. Ask without a charset.")
    if not isinstance(event, Element):
        return event
    term = charset.term.encode()
    if event.tag == tags.CHARACTER_SET:
        return values.text(event.tag, charset.term, event.parent)
    if event.vr not in vr.TEXT or event.charset.rstrip() == term != b"":
        return event
    try:
        text = charsets.decode(event.value, event.charset, event.vr).rstrip("\0 ")
        return replace(event, value=text.encode(charset.name), charset=term)
    except UnicodeEncodeError:
        raise NotAcceptable(
            f"The text of attribute {event.path} can't be written in {charset.name}. "
            "Ask for charset=utf-8, or for none."
        ) from None
