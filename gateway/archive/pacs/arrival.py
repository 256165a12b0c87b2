"""An instance that can be read while the PACS is still sending it."""

from hashlib import blake2b
from typing import Self

from gateway.archive.instance import Instance, version_of
from gateway.archive.pacs.spool import Spool
from gateway.dicom import tags
from gateway.dicom.bulk import BulkRules
from gateway.dicom.describe import Describer
from gateway.dicom.events import Bulk, Encapsulated, Event
from gateway.dicom.fragments import Extent
from gateway.dicom.layout import Description, Layout
from gateway.errors import Damaged, GatewayError
from gateway.io.growing import GrowingSource
from gateway.io.notifier import Notifier
from gateway.io.source import CHUNK

_NO_PIXELS = 1 << 62


class Arrival(Instance):
    def __init__(
        self, source: GrowingSource, version: str, layout: Layout, describer: Describer
    ) -> None:
        super().__init__(source, version, layout, None)
        self._growing = source
        self._describer: Describer | None = describer
        self._error: GatewayError | None = None
        self._changed = Notifier()

    @classmethod
    async def begin(cls, spool: Spool, rules: BulkRules) -> Self:
        """Read as far as it takes to know what the instance is."""
        describer, pixels = await Describer.start(spool, rules), _NO_PIXELS
        while not describer.has_layout:
            pixels = min(pixels, _start_of_pixels(await describer.step()))
        layout = describer.layout()
        return cls(spool.source, await _version(spool, layout, pixels), layout, describer)

    async def complete(self, spool: Spool) -> Description:
        """Read the rest, and only if all is well let readers reach the end."""
        assert self._describer
        while not self._describer.done:
            await self._describer.step()
            self._changed.notify_all()
        await spool.drain()
        description = self._describer.finish()
        if description.layout.target != self.layout.target:
            raise Damaged("The data set has other UIDs after its pixels than before them.")
        self._describer = None
        await self._growing.flush()  # Readers get their turn here, so the verdict comes first.
        self._description = description
        self._growing.finish()
        self._changed.notify_all()
        return description

    def fail(self, error: GatewayError) -> None:
        self._error, self._describer = error, None
        self._growing.fail(error)
        self._changed.notify_all()

    async def described(self) -> Description:
        while not self._description:
            await self._advance()
        self.layout = self._description.layout
        return self._description

    async def frame(self, parent: str, index: int) -> list[Extent]:
        while self._describer:
            if extents := self._describer.early_frame(parent, index):
                return extents
            await self._advance()
        return await super().frame(parent, index)

    async def _advance(self) -> None:
        if self._error:
            raise self._error.with_traceback(None)
        await self._changed.wait()


def _start_of_pixels(events: list[Event]) -> int:
    values = (e for e in events if e.tag in tags.PIXELS and isinstance(e, Bulk | Encapsulated))
    return next((value.offset for value in values if not value.parent), _NO_PIXELS)


async def _version(spool: Spool, layout: Layout, end: int) -> str:
    """It is in the metadata's URIs, so it can't wait for the pixels."""
    digest = blake2b(layout.syntax.encode() + b" ")
    data, offset = layout.header.open(spool), layout.header.start
    while offset < end and (chunk := await data.read(offset, min(CHUNK, end - offset))):
        digest.update(chunk)
        offset += len(chunk)
    return version_of(digest.digest())
