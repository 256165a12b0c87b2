"""An instance from the PACS, which can be read while it is still arriving."""

import time
from contextlib import AbstractContextManager
from math import inf, nextafter

from gateway.archive.instance import Instance
from gateway.dicom.describe.describer import Describer
from gateway.dicom.describe.fragments import Extent
from gateway.dicom.describe.layout import Description, Layout
from gateway.errors import Damaged, GatewayError
from gateway.io.growing import GrowingSource
from gateway.io.notifier import Notifier


class ReceivedInstance(Instance):
    """An instance that this process has received. It has no version until it is complete.

    It ends in exactly one of `complete` and `fail`. After `fail`, every read raises.
    """

    source: GrowingSource

    def __init__(
        self,
        source: GrowingSource,
        file: str,
        layout: Layout,
        lease: AbstractContextManager[object],
    ) -> None:
        super().__init__(source, None, layout, None, lease)
        self.file = file
        """The name that its source has in the cache's directory, once it is written."""
        self._completed = self._superseded = inf
        self._describer: Describer | None = None
        self._error: GatewayError | None = None
        self._changed = Notifier()

    @property
    def description(self) -> Description | None:
        """Its description, once it is complete."""
        return self._description

    @property
    def fetched(self) -> float:
        """The latest time at which it is known to have been what the PACS holds."""
        return min(self._completed, self._superseded, time.time())

    def supersede(self, when: float) -> None:
        """Record that its study changed at a time when the PACS had already been asked for it."""
        self._superseded = min(self._superseded, nextafter(when, 0))

    async def follow(self, describer: Describer) -> Description:
        """Scan the rest of it as it comes, and let readers have each frame that is certain."""
        self._describer = describer
        while not describer.done:
            await describer.step()
            self._changed.notify_all()
        self._describer = None
        description = describer.finish()
        if description.layout.target != self.layout.target:
            raise Damaged("The data set has other UIDs after its pixels than before them.")
        return description

    def complete(self, description: Description, version: str) -> None:
        self._description, self.version, self._completed = description, version, time.time()
        self._changed.notify_all()

    def fail(self, error: GatewayError) -> None:
        self._error, self._describer = error, None
        self.source.fail(error)
        self._changed.notify_all()

    async def described(self) -> Description:
        while not self._description:
            await self._advance()
        self.layout = self._description.layout
        return self._description

    async def frame(self, parent: str, index: int) -> list[Extent]:
        while not self._description:
            if self._describer and (extents := self._describer.early_frame(parent, index)):
                return extents
            await self._advance()
        return await super().frame(parent, index)

    async def _advance(self) -> None:
        if self._error:
            raise self._error.with_traceback(None)
        await self._changed.wait()
