"""Runs the scanner over a `Reader`."""

from collections.abc import AsyncIterator

from gateway import limits
from gateway.dicom import tags
from gateway.dicom.describe.layout import Layout
from gateway.dicom.parse import filters
from gateway.dicom.parse.events import Event
from gateway.dicom.parse.reader import Reader
from gateway.dicom.parse.scanner import Scanner, Skips

BLOCK = 16 * limits.KIB
"""A block of a dense header takes a few milliseconds, which is how long other work may wait."""

_SORTED_BATCH = 1000


async def next_events(scanner: Scanner, data: Reader) -> list[Event]:
    return scanner.feed(await data.read(scanner.position, max(BLOCK, scanner.missing)))


async def events(
    data: Reader, layout: Layout, skips: Skips, last: int = tags.ALL[-1]
) -> AsyncIterator[list[Event]]:
    """Yield a data set's events in tag order, at least up to the top-level tag `last`."""
    wanted = range(last + 1) if layout.ordered else tags.ALL
    scanner = Scanner(layout.header.encoding, skips, layout.header.start, wanted)
    held: list[Event] = []
    while not scanner.done:
        batch = await next_events(scanner, data)
        if layout.ordered:
            yield filters.without_file_meta(batch)
        else:
            held += batch
    held = filters.without_file_meta(filters.in_order(held))
    for start in range(0, len(held), _SORTED_BATCH):
        yield held[start : start + _SORTED_BATCH]
