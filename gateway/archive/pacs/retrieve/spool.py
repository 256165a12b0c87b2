"""Carries a data set from an association into its source."""

from gateway import limits
from gateway.dicom.parse.reader import Chunk
from gateway.errors import GatewayError
from gateway.io.growing import GrowingSource
from gateway.io.notifier import Notifier

_AHEAD = limits.MIB
"""How far the PACS may get ahead of the disk."""


class Spool:
    """A `Reader` for the task that describes an arriving instance. Its reads drive the writing.

    That task has to see the end of the data before anyone else is told that it is whole. It
    flushes the source only through the spool, or `put` would never learn that there is room.
    """

    def __init__(self, source: GrowingSource) -> None:
        self.source = source
        self.ended = False
        self._error: GatewayError | None = None
        self._changed = Notifier()

    async def put(self, data: bytes) -> None:
        """After a failure, the rest is dropped."""
        if not self._error:
            self.source.add(data)
            self._changed.notify_all()
        while self._unwritten > 2 * _AHEAD and not self._error:
            await self._changed.wait()

    def end(self) -> None:
        self.ended = True
        self._changed.notify_all()

    def fail(self, error: GatewayError) -> None:
        self._error = self._error or error
        self.source.fail(error)
        self._changed.notify_all()

    async def read(self, offset: int, length: int) -> Chunk:
        await self._reach(offset)
        return await self.source.read(offset, length) if offset < self.source.length else b""

    async def flush(self) -> None:
        """Write what is in memory, and let the PACS go on if it was waiting for that."""
        await self.source.flush()
        self._changed.notify_all()

    async def drain(self) -> None:
        """Take all that is still to come. The last of it is left unwritten."""
        await self._reach(1 << 62)

    async def _reach(self, offset: int) -> None:
        """Wait for the byte at an offset, or for the end."""
        while not self._error:
            if self._unwritten > _AHEAD:
                await self.flush()
            elif offset < self.source.length or self.ended:
                return
            else:
                await self._changed.wait()
        raise self._error

    @property
    def _unwritten(self) -> int:
        return self.source.length - self.source.written
