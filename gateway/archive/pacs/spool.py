"""Carries a data set from an association into its file."""

import asyncio

from gateway import limits
from gateway.archive.source import GrowingSource
from gateway.dicom.reader import Chunk
from gateway.errors import GatewayError

_AHEAD = limits.MIB
"""How far the PACS may get ahead of the disk."""


class Spool:
    """A `Reader` for the one task that judges the bytes, and whose reads drive the writing.

    That task has to see the end of the data before anyone else is told that it is whole.
    """

    def __init__(self, opening: bytes) -> None:
        self.ended = False
        self.error: GatewayError | None = None
        self._source: GrowingSource | None = None
        self._waiting = [opening]
        self._bytes = 0
        self._changed = asyncio.Event()

    def attach(self, source: GrowingSource) -> None:
        self._source = source

    async def put(self, data: bytes) -> None:
        """After a failure, the rest is dropped."""
        if not self.error:
            self._waiting.append(data)
            self._bytes += len(data)
            self._wake()
        while self._bytes > _AHEAD and not self.error:
            await self._changed.wait()

    def end(self) -> None:
        self.ended = True
        self._wake()

    def fail(self, error: GatewayError) -> None:
        self.error = self.error or error
        self._waiting.clear()
        if self._source:
            self._source.fail(self.error)
        self._wake()

    async def read(self, offset: int, length: int) -> Chunk:
        assert self._source
        while offset >= self._source.written:
            if not await self.pump():
                return b""
        return await self._source.read(offset, length)

    async def pump(self) -> bool:
        """Write all that has come, in one hop to a thread. False means that nothing more will."""
        assert self._source
        while not (self._waiting or self.ended or self.error):
            await self._changed.wait()
        if self.error:
            raise self.error
        if not self._waiting:
            return False
        data, self._waiting, self._bytes = b"".join(self._waiting), [], 0
        self._wake()
        await self._source.append(data)
        return True

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()
