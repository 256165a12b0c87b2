"""Changes to a run of events. Each filter keeps its place from one batch to the next."""

from collections.abc import Container, Iterable, Mapping

from msgspec.structs import replace

from gateway.dicom import charsets, tags, values, vr
from gateway.dicom.parse.events import Bulk, Element, Encapsulated, Event, Item, ItemEnd, Sequence
from gateway.errors import NotAcceptable

Edits = Mapping[int, Element | None]
"""Attributes to set in one data set; None removes one."""

_PLAIN = (Element, Bulk)
_ATTRIBUTES = frozenset({Element, Bulk, Encapsulated, Sequence})


class Select:
    """A filter that keeps some top-level attributes, with all that they hold.

    It must see the batches of one data set in order.
    """

    def __init__(self, wanted: Container[int]) -> None:
        self._wanted = wanted
        self._keeping = False

    def __call__(self, events: Iterable[Event]) -> list[Event]:
        kept, wanted, keeping = [], self._wanted, self._keeping
        for event in events:
            if not event.parent:
                keeping = event.tag in wanted
            if keeping:
                kept.append(event)
        self._keeping = keeping
        return kept


class Amend:
    """A filter that sets and removes attributes, and keeps tags in order.

    It must see the batches of one data set in order, and then `close` must be called. Each edit is
    applied once. Sequences and encapsulated pixels are never replaced.
    """

    def __init__(self, edits: Edits) -> None:
        """Start with the edits of the top-level data set."""
        self._pending: dict[str, list[tuple[int, Element | None]]] = {}  # the lowest tag last
        self.within("", edits)

    def within(self, parent: str, edits: Edits) -> None:
        """Add the edits of the item at `parent`, which must not have begun yet."""
        if edits:
            self._pending[parent] = sorted(edits.items(), reverse=True)

    def __call__(self, events: Iterable[Event]) -> list[Event]:
        amended: list[Event] = []
        rest, pending = iter(events), self._pending
        for event in rest if pending else ():
            edits = pending.get(event.parent)
            if edits and edits[-1][0] <= event.tag and type(event) in _ATTRIBUTES:
                amended += self._around(event)
                if not pending:
                    break
                continue
            if type(event) is ItemEnd:
                amended += self.close(event.inside)
            amended.append(event)
        amended += rest
        return amended

    def close(self, parent: str = "") -> list[Event]:
        """Return the attributes that are still to be set after the last one of a data set."""
        return [element for _, element in reversed(self._pending.pop(parent, [])) if element]

    def _around(self, event: Event) -> list[Event]:
        """Return the edits that are due, and the attribute unless one takes its place."""
        edits, due = self._pending[event.parent], dict[int, Event | None]()
        while edits and edits[-1][0] <= event.tag:
            due.update([edits.pop()])
        if not edits:
            del self._pending[event.parent]
        if event.tag not in due or not isinstance(event, _PLAIN):  # Only these can be replaced.
            due[event.tag] = event
        return [kept for kept in due.values() if kept]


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
    """Return the event with its text converted to `charset`."""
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
