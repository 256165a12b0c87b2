"""Turns a plan into bytes, in memory that depends on neither the body nor the client."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncGenerator
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing

from gateway import limits
from gateway.dicom.reader import Chunk, cut_short, read_exactly
from gateway.io.pacing import checkpoint
from gateway.io.source import CHUNK
from gateway.payload.pieces import (
    FLUSH,
    Computed,
    Content,
    Lazy,
    Mark,
    Piece,
    Pieces,
    Span,
    length_of,
)

BATCH = 64 * limits.KIB
"""The least that an answer may hold, however many there are."""

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_WORKERS = min(_CORES, 16)
_codecs = ThreadPoolExecutor(_WORKERS, "codec")


class Budget:
    """The memory that all answers share, so that many slow clients hold little each.

    Each answer is sent inside `with BUDGET`.
    """

    def __init__(self, total: int) -> None:
        self._total = total
        self._answers = 0

    def __enter__(self) -> None:
        self._answers += 1

    def __exit__(self, *_: object) -> None:
        self._answers -= 1

    @property
    def share(self) -> int:
        return max(self._total // (self._answers or 1), BATCH)

    @property
    def chunk(self) -> int:
        """How much to read at a time. On its way to a stalled client, it is held a few times."""
        return min(max(self.share // 4, BATCH), CHUNK)


BUDGET = Budget(12 * limits.MIB)

Item = Chunk | Mark


class _Ahead:
    """Keeps the codec threads busy with later frames, and the results in order."""

    def __init__(self) -> None:
        self._items: deque[tuple[Item | asyncio.Future[bytes], int]] = deque()
        self._weight = 0
        self._running = 0

    def __bool__(self) -> bool:
        return bool(self._items)

    def add(self, item: Item) -> None:
        weight = BATCH // 64 + (0 if isinstance(item, Mark) else len(item))
        self._items.append((item, weight))
        self._weight += weight

    async def start(self, piece: Computed) -> None:
        # The inputs are read now, while the instance that they belong to is still open.
        data = await collect(piece.inputs)
        future = asyncio.get_running_loop().run_in_executor(_codecs, piece.function, data)
        self._items.append((future, piece.weight))
        self._weight += piece.weight
        self._running += 1

    @property
    def is_due(self) -> bool:
        if not self._items:
            return False
        first = self._items[0][0]
        ready = not isinstance(first, asyncio.Future) or first.done()
        return ready or self._running > 4 * _WORKERS or self._weight > BUDGET.share

    async def take(self) -> Item:
        item, weight = self._items.popleft()
        self._weight -= weight
        if not isinstance(item, asyncio.Future):
            return item
        self._running -= 1
        return await item

    def cancel(self) -> None:
        for item, _ in self._items:
            if isinstance(item, asyncio.Future) and not item.cancel() and not item.cancelled():
                item.exception()  # Nobody is left to hear of it.


async def resolve(content: Content) -> AsyncGenerator[Item, None]:
    """The bytes and marks of a plan, in order. A `FLUSH` follows whatever had to be waited for."""
    ahead = _Ahead()
    try:
        async with aclosing(flatten(content)) as pieces:
            async for piece in pieces:
                if isinstance(piece, (bytes, Mark)) and not ahead:
                    yield piece
                    continue
                if isinstance(piece, Computed):
                    await ahead.start(piece)
                    ahead.add(FLUSH)
                elif isinstance(piece, Span):
                    offset, left = piece.offset, piece.length
                    while left != 0:
                        size = min(BUDGET.chunk, left or CHUNK)
                        if not (chunk := await piece.source.read(offset, size)):
                            if left:
                                raise cut_short()
                            break
                        offset, left = offset + len(chunk), left and left - len(chunk)
                        ahead.add(chunk)
                        ahead.add(FLUSH)
                        while ahead.is_due:
                            yield await ahead.take()
                else:
                    assert not isinstance(piece, Lazy)
                    ahead.add(piece)
                while ahead.is_due:
                    yield await ahead.take()
        while ahead:
            yield await ahead.take()
    finally:
        ahead.cancel()


async def flatten(content: Content) -> Pieces:
    """Every piece but `Lazy` ones, which give way to what they make."""
    for outer in content:
        if not isinstance(outer, Lazy):
            yield outer
            continue
        generators = [outer.pieces()]
        try:
            while generators:
                piece = await anext(generators[-1], None)
                if piece is None:
                    generators.pop()
                elif isinstance(piece, Lazy):
                    await checkpoint()
                    generators.append(piece.pieces())
                else:
                    yield piece
        finally:
            while generators:
                await generators.pop().aclose()


async def batches(content: Content) -> AsyncGenerator[Chunk, None]:
    """The bytes, sized for writing.

    Nothing comes until some of the archive's data has been read, or much else has gathered, so
    that a failure that early can still get its own status.
    """
    held: list[Chunk] = []
    size = 0

    def take() -> Chunk:
        nonlocal held, size
        taken, held, size = held, [], 0
        return taken[0] if len(taken) == 1 else b"".join(taken)

    async with aclosing(resolve(content)) as items:
        async for item in items:
            if not isinstance(item, Mark):
                if size and len(item) >= BATCH:  # A slow client would hold it and its copy.
                    yield take()
                held.append(item)
                size += len(item)
            if size and (item is FLUSH or size >= BUDGET.chunk):
                yield take()
                await checkpoint()
    if size:
        yield take()


def is_small(content: Content, length: int | None) -> bool:
    """Whether a plan, such as one frame's, may be collected and written at once."""
    fits = length is not None and (length <= BATCH or length <= min(BUDGET.share, limits.MIB))
    return fits and Lazy not in map(type, content)


async def collect(content: Content) -> bytes:
    """All of something that is known to be small."""
    chunks: list[Chunk] = []
    for piece in content:
        if isinstance(piece, bytes):
            chunks.append(piece)
        elif isinstance(piece, Span) and piece.length is not None:
            chunks.append(await read_exactly(piece.source, piece.offset, piece.length))
        else:
            chunks += [item async for item in resolve([piece]) if not isinstance(item, Mark)]
    return b"".join(chunks)


async def measure(content: Content) -> int | None:
    """The length of a plan, found by walking it without reading spans or computing anything."""
    total = 0
    async with aclosing(flatten(content)) as pieces:
        async for piece in pieces:
            if (length := length_of([piece])) is None:
                return None
            total += length
    return total


def window(content: Content, start: int, stop: int) -> Lazy:
    """Bytes `start` to `stop` of a plan whose pieces all have lengths. The rest costs nothing."""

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
        return piece.then(lambda data: data[low:high])._replace(length=high - low)
    assert isinstance(piece, bytes | bytearray)
    return piece[low:high]
