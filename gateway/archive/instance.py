"""One copy of one instance: its bytes, and where everything in them is."""

from collections.abc import AsyncIterator, Container
from hashlib import blake2b

from gateway.dicom import filters, scan, tags
from gateway.dicom.events import Event
from gateway.dicom.fragments import Extent
from gateway.dicom.layout import Description, Layout
from gateway.dicom.scanner import Skips
from gateway.io.source import Source


def version_of(identity: bytes) -> str:
    """The `{version}` of a BulkDataURI."""
    return blake2b(identity, digest_size=8).hexdigest()


class Instance:
    """An instance that has all arrived. An archive subclasses it for one that hasn't."""

    def __init__(
        self, source: Source, version: str, layout: Layout, description: Description | None
    ) -> None:
        self.source = source
        """The stored bytes."""
        self.data = layout.header.open(source)
        """What the offsets in `layout` count in: the same bytes, inflated if they are deflated."""
        self.version = version
        self.layout = layout
        """Up to the top-level pixels at least; complete once `described` has returned."""
        self._description = description

    async def described(self) -> Description:
        """Waits until the instance is whole."""
        assert self._description
        return self._description

    async def frame(self, parent: str, index: int) -> list[Extent]:
        """Where one compressed frame is. It waits no longer than it must."""
        return (await self.described()).frames[parent].frame(index)

    def events(self, skips: Skips, last: int = tags.ALL[-1]) -> AsyncIterator[list[Event]]:
        return scan.events(self.data, self.layout, skips, last)

    async def select(
        self, wanted: Container[int], skips: Skips, last: int
    ) -> AsyncIterator[list[Event]]:
        """The events of some top-level attributes, of which `last` is the highest."""
        keep = filters.Select(wanted)
        async for events in self.events(skips, last):
            yield keep(events)
