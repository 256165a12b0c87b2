"""An instance in a bucket, whose frames may have yet to be found."""

from gateway.archive.files.s3.frame_tables import FrameTables
from gateway.archive.files.s3.source import ObjectSource
from gateway.archive.instance import FileInstance
from gateway.dicom import syntaxes
from gateway.dicom.describe.fragments import Extent, FrameTable
from gateway.dicom.describe.layout import Description
from gateway.dicom.describe.offset_table import OffsetTable
from gateway.dicom.describe.skim import is_skimmed


class ObjectInstance(FileInstance):
    """An instance as one answer reads it from a bucket.

    Its description may lack the frame table of its image, so frames are found only with `frame`.
    """

    source: ObjectSource

    def __init__(
        self,
        source: ObjectSource,
        version: str | None,
        description: Description,
        tables: FrameTables,
    ) -> None:
        super().__init__(source, version, description)
        self._tables = tables

    async def frame(self, parent: str, index: int) -> list[Extent]:
        description, entry = self.description, self.source.entry
        table: FrameTable | OffsetTable = description.frames[parent]
        if not parent and is_skimmed(description.frames[parent]):
            table = await self._tables.find(entry, description)
        if isinstance(table, OffsetTable):
            if extents := await self._checked(table, index):
                return extents
            table = await self._tables.scan(entry, description)
        extents = table.frame(index)
        if self.data is self.source and len(extents) > 1:
            (start, _), (last, length) = extents[0], extents[-1]
            self.source.expect(start, last + length - start)
        return extents

    async def _checked(self, table: OffsetTable, index: int) -> list[Extent] | None:
        """Return a frame's extents if the table is right about it. Its request then serves it."""
        start, stop = table.span(index)
        await self.source.load(start, stop - start)
        return await table.frame(self.source, syntaxes.lookup(self.layout.syntax).codec, index)
