"""Turns a plan into bytes, in memory that depends on neither the body nor the client."""

from collections import deque
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing

from gateway.dicom.parse.reader import Chunk, cut_short, read_exactly
from gateway.io.pacing import checkpoint
from gateway.io.source import announce
from gateway.payload.body.budget import BATCH as BATCH
from gateway.payload.body.budget import LONGEST_WRITE, StreamBuffers
from gateway.payload.body.codec_pool import THREADS, CodecJob, MemoryAccount
from gateway.payload.body.pieces import (
    FLUSH,
    Computed,
    Content,
    Lazy,
    Mark,
    Piece,
    Pieces,
    Span,
    flatten,
    length_of,
)

Item = Chunk | Mark


class _Lookahead:
    """The items of one plan that are read or begun but not yet sent, in order.

    It keeps the codec threads busy with later frames. It holds no more than one answer's share
    of the stream buffers, and one item.
    """

    def __init__(self, buffers: StreamBuffers) -> None:
        self._buffers = buffers
        self._items: deque[tuple[Item | CodecJob, int]] = deque()
        self._weight = 0
        self._jobs = 0

    def __bool__(self) -> bool:
        return bool(self._items)

    def add(self, item: Item | CodecJob, size: int = 0) -> None:
        weight = BATCH // 64 + size
        self._items.append((item, weight))
        self._weight += weight
        self._jobs += isinstance(item, CodecJob)

    @property
    def is_due(self) -> bool:
        """Whether the first item should be sent before any more is read."""
        if not self._items:
            return False
        first = self._items[0][0]
        ready = not isinstance(first, CodecJob) or first.is_done
        return ready or self._jobs > 4 * THREADS or self._weight > self._buffers.share

    async def drain(self, *, wholly: bool) -> AsyncGenerator[Item, None]:
        """Yield the items that are due, or all. A job keeps its memory until its output is sent."""
        while self._items and (wholly or self.is_due):
            item, weight = self._items[0]
            if isinstance(item, CodecJob):
                for chunk in _slices(await item.result(), self._buffers):
                    yield chunk
                item.close()
                self._jobs -= 1
            elif isinstance(item, Mark):
                yield item
            else:
                for chunk in _slices(item, self._buffers):
                    yield chunk
            self._items.popleft()
            self._weight -= weight

    def close(self) -> None:
        for item, _ in self._items:
            if isinstance(item, CodecJob):
                item.close()


def _slices(data: Chunk, buffers: StreamBuffers) -> Iterator[Chunk]:
    """Yield large data as short copies, so that no container or socket holds all of it."""
    size = max(len(data), 1) if buffers.fits_whole(len(data)) else buffers.chunk
    for start in range(0, len(data), size):
        yield data if size == len(data) else data[start : start + size]


async def _chunks(span: Span, buffers: StreamBuffers) -> AsyncGenerator[Chunk, None]:
    """Yield the bytes of a span. A short one takes one read, which from memory needs no copy."""
    offset, left = span.offset, span.length
    whole = left if left and buffers.fits_whole(left) else 0
    announce(span.source, offset, left)
    while left != 0:
        size = whole or buffers.chunk
        if not (chunk := await span.source.read(offset, min(size, left or size))):
            if left:
                raise cut_short()
            return
        offset, left = offset + len(chunk), left and left - len(chunk)
        yield chunk


async def resolve(content: Content) -> AsyncGenerator[Item, None]:
    """Yield a plan's bytes and marks in order. A `FLUSH` follows whatever had to be waited for."""
    account = MemoryAccount.current()
    buffers = account.codec_pool.budget.buffers
    ahead = _Lookahead(buffers)
    try:
        async with aclosing(flatten(content)) as pieces:
            async for piece in pieces:
                if isinstance(piece, Computed):
                    if not (job := account.try_job(piece)):
                        # Waiting for memory while holding some could deadlock.
                        async for item in ahead.drain(wholly=True):
                            yield item
                        job = await account.job(piece)
                    ahead.add(job, piece.weight)
                    await job.start()
                    ahead.add(FLUSH)
                elif isinstance(piece, Span):
                    async for chunk in _chunks(piece, buffers):
                        if not ahead:
                            yield chunk
                            yield FLUSH
                            continue
                        ahead.add(chunk, len(chunk))
                        ahead.add(FLUSH)
                        async for item in ahead.drain(wholly=False):
                            yield item
                else:
                    assert not isinstance(piece, Lazy)
                    size = 0 if isinstance(piece, Mark) else len(piece)
                    if ahead or size > LONGEST_WRITE:
                        ahead.add(piece, size)
                    else:
                        yield piece
                if ahead.is_due:
                    async for item in ahead.drain(wholly=False):
                        yield item
        async for item in ahead.drain(wholly=True):
            yield item
    finally:
        ahead.close()


async def batches(content: Content) -> AsyncGenerator[Chunk, None]:
    """Yield a plan's bytes in chunks that suit a socket.

    The first chunk is held back until it has some of the archive's data, or is full. The status
    is sent with it, so an archive that fails at the first read still gets an error status.
    """
    buffers = MemoryAccount.current().codec_pool.budget.buffers
    held: list[Chunk] = []
    size = 0

    def take() -> Chunk:
        nonlocal held, size
        taken, held, size = held, [], 0
        return taken[0] if len(taken) == 1 else b"".join(taken)

    async with aclosing(resolve(content)) as items:
        async for item in items:
            if not isinstance(item, Mark):
                # Send what is held before a large item, and don't join the two. Joining copies
                # the item, and both copies would stay in memory while a slow client reads.
                if size and len(item) >= BATCH:
                    yield take()
                held.append(item)
                size += len(item)
            if size and (item is FLUSH or size >= buffers.chunk):
                yield take()
                await checkpoint()
    if size:
        yield take()


def is_small(content: Content, length: int | None, buffers: StreamBuffers) -> bool:
    """Return whether a plan, such as one stored frame's, may be collected and written at once."""
    return length is not None and buffers.fits_whole(length) and Lazy not in map(type, content)


async def gather(content: Content) -> list[Chunk]:
    """Return all the chunks of something that is known to be small."""
    chunks: list[Chunk] = []
    for piece in content:
        if isinstance(piece, bytes):
            chunks.append(piece)
        elif isinstance(piece, Span) and piece.length is not None:
            chunks.append(await read_exactly(piece.source, piece.offset, piece.length))
        else:
            chunks += [item async for item in resolve([piece]) if not isinstance(item, Mark)]
    return chunks


async def collect(content: Content) -> bytes:
    """Return all of something that is known to be small."""
    return b"".join(await gather(content))


async def precompute(piece: Computed) -> bytes:
    """Return a piece's output, which stays in the budget until the request ends."""
    job = await MemoryAccount.current().job(piece)
    await job.start()
    return await job.result()


async def measure(content: Content) -> int | None:
    """Return a plan's length if all its pieces have one. It reads no span and runs no codec."""
    total = 0
    async with aclosing(flatten(content)) as pieces:
        async for piece in pieces:
            if (length := length_of([piece])) is None:
                return None
            total += length
    return total


def window(content: Content, start: int, stop: int) -> Lazy:
    """Return bytes `start` to `stop` of a plan whose pieces all have lengths.

    Pieces outside that range are neither read nor computed.
    """

    async def pieces() -> Pieces:
        offset = 0
        async with aclosing(flatten(content)) as whole:
            async for piece in whole:
                length = length_of([piece])
                assert length is not None
                low, high = max(start - offset, 0), min(stop - offset, length)
                if low < high:
                    yield _cut(piece, low, high)
                if (offset := offset + length) >= stop:
                    return
                await checkpoint()

    return Lazy(pieces, stop - start)


def _cut(piece: Piece, low: int, high: int) -> Piece:
    if isinstance(piece, Span):
        return Span(piece.source, piece.offset + low, high - low)
    if isinstance(piece, Computed):
        return piece.then(lambda data: data[low:high], high - low)._replace(length=high - low)
    assert isinstance(piece, bytes | bytearray)

    async def slices() -> Pieces:
        # One copy of a large picture would be memory that the budget doesn't count.
        for start in range(low, high, BATCH):
            yield piece[start : min(start + BATCH, high)]

    return Lazy(slices, high - low)
