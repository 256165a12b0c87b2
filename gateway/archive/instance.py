"""One copy of one instance: its bytes, and where everything in them is."""

from collections.abc import AsyncIterator, Container, Hashable
from contextlib import AbstractContextManager, nullcontext
from hashlib import blake2b
from typing import Any

from gateway.dicom import tags
from gateway.dicom.describe.fragments import Extent
from gateway.dicom.describe.layout import Description, Layout
from gateway.dicom.parse import filters, traversal
from gateway.dicom.parse.events import Event
from gateway.dicom.parse.scanner import Skips
from gateway.io.source import SharedSource, Source


def version_of(identity: bytes) -> str:
    """Return the `{version}` of a BulkDataURI, as a hash of what identifies the bytes."""
    return blake2b(identity, digest_size=8).hexdigest()


class Instance:
    """An instance that an archive has opened. An archive subclasses it for one that is arriving.

    Its bytes never change: a read that can't give the bytes of this version raises.
    """

    def __init__(
        self,
        source: Source,
        version: str | None,
        layout: Layout,
        description: Description | None,
        lease: AbstractContextManager[object] | None = None,
    ) -> None:
        """`lease` keeps `source` readable while it is entered, any number of times at once."""
        self.source = source
        """The stored bytes."""
        self.data = layout.header.open(source)
        """The bytes that the offsets in `layout` refer to: `source`, inflated if it is deflated."""
        self.version = version
        """The token in its BulkDataURIs. It is None until the instance is whole."""
        self.layout = layout
        """The layout, at least up to the top-level pixels. `described` completes it."""
        self.memos: dict[Hashable, Any] = {}
        """Values that callers have computed from the instance, each under a key of its own."""
        self._description = description
        self._lease = lease or nullcontext()

    @property
    def validator(self) -> str | None:
        """The basis of its ETags, or None until it is whole. An archive may make it stricter."""
        return self.version

    @property
    def patient_id(self) -> str:
        """The real Patient ID, which is for the audit trail alone and must reach no client.

        An archive that disguises its patients overrides this with the ID of the original.
        """
        return self.layout.patient.id

    def hold(self) -> AbstractContextManager[object]:
        """Keep the instance readable for a `with` block, which must begin while it is held."""
        return self._lease

    async def described(self) -> Description:
        """Wait until the instance is whole, and return its description."""
        assert self._description
        return self._description

    async def frame(self, parent: str, index: int) -> list[Extent]:
        """Return the extents of one compressed frame, as soon as they are known.

        Use this and not the description's table, which a bucket leaves empty until it is needed.
        """
        return (await self.described()).frames[parent].frame(index)

    def events(self, skips: Skips, last: int = tags.ALL[-1]) -> AsyncIterator[list[Event]]:
        """Yield the data set's parser events in batches, up to the top-level tag `last`."""
        return traversal.events(self.data, self.layout, skips, last)

    async def select(
        self, wanted: Container[int], skips: Skips, last: int
    ) -> AsyncIterator[list[Event]]:
        """Yield the events of some top-level attributes, of which `last` is the highest."""
        keep = filters.Select(wanted)
        async for events in self.events(skips, last):
            yield keep(events)


class FileInstance(Instance):
    """A whole instance in a file or an object, which is open for as long as it is held."""

    source: SharedSource

    def __init__(self, source: SharedSource, version: str | None, description: Description) -> None:
        super().__init__(source, version, description.layout, description, source)
        self.description = description
