"""Runs `Computed` pieces in one gateway's codec threads, within its memory budget."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import aclosing
from contextvars import ContextVar
from io import BytesIO

from gateway.config.settings import Server
from gateway.dicom.parse.reader import read_exactly
from gateway.io.source import announce
from gateway.payload.body.budget import LONGEST_WRITE, MemoryBudget, Reservation
from gateway.payload.body.pieces import Computed, Content, Span, flatten
from gateway.timings import Timings

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = min(_CORES, 16)


class CodecPool:
    """A gateway's codec threads and its budget. Small frames have threads of their own."""

    def __init__(self, memory: int, timings: Timings) -> None:
        self.timings = timings
        self.budget = MemoryBudget(memory)
        self._small = ThreadPoolExecutor(THREADS, "codec-small")
        self._large = ThreadPoolExecutor(THREADS, "codec-large")

    def threads_for(self, size: int) -> ThreadPoolExecutor:
        return self._small if self.budget.is_small(size) else self._large

    async def aclose(self) -> None:
        """End the threads, once they have finished the frames that they are at."""
        for threads in (self._small, self._large):
            await asyncio.to_thread(threads.shutdown, cancel_futures=True)


class MemoryAccount:
    """The codec jobs that one request has started in the `CodecPool`, and their reserved memory.

    Inside its `with` block it is `MemoryAccount.current()`. Leaving the block closes the jobs,
    which gives their memory back to the budget.
    """

    __slots__ = ("_token", "client", "codec_pool", "committed", "jobs")

    def __init__(self, codec_pool: CodecPool) -> None:
        self.codec_pool = codec_pool
        """The codec threads and the memory budget, which all requests share."""
        self.client = ""
        """The name under which it shares the budget with the same client's other requests."""
        self.committed = False
        """Whether the status has been sent, so that it is too late for a 503."""
        self.jobs: set[CodecJob] = set()

    @staticmethod
    def current() -> "MemoryAccount":
        """Return the running request's account. Outside a request, return one on a new pool."""
        return _current.get(None) or MemoryAccount(CodecPool(Server().memory, Timings()))

    def __enter__(self) -> None:
        self._token = _current.set(self)

    def __exit__(self, *_: object) -> None:
        while self.jobs:
            next(iter(self.jobs)).close()
        _current.reset(self._token)

    def try_job(self, piece: Computed) -> "CodecJob | None":
        """Return a job for the piece, if its memory can be had without waiting."""
        reservation = self.codec_pool.budget.try_reserve(self.client, piece.peak)
        return CodecJob(self, piece, reservation) if reservation else None

    async def job(self, piece: Computed) -> "CodecJob":
        """Return a job for the piece, once its memory is free. Close all other jobs first."""
        if job := self.try_job(piece):
            return job
        # A long download is not broken off for a busy moment. Whoever waits without a deadline
        # holds nothing, so requests can't wait for each other in a circle.
        timeout = None if self.committed and not self.jobs else self.codec_pool.timings.memory_wait
        reservation = await self.codec_pool.budget.reserve(self.client, piece.peak, timeout)
        return CodecJob(self, piece, reservation)


_current: ContextVar[MemoryAccount] = ContextVar("account")


class CodecJob:
    """One `Computed` piece and the memory that is reserved for it.

    The reservation covers the pieces that are computed among its inputs. It lasts until the job
    is closed and its thread has ended, since a codec can't be interrupted.
    """

    def __init__(self, account: MemoryAccount, piece: Computed, reservation: Reservation) -> None:
        self._account = account
        self._piece = piece
        self._reservation = reservation
        self._threads = account.codec_pool.threads_for(piece.peak)
        self._call: tuple[Future[bytes], asyncio.Future[bytes]] | None = None
        """The latest call of a function, as its thread and the event loop see it."""
        account.jobs.add(self)

    async def start(self) -> None:
        """Read the inputs, while the instance that they belong to is open, and begin the work."""
        self._submit(self._piece.function, await self._read(self._piece.inputs))
        self._future.add_done_callback(self._keep_output)

    @property
    def is_done(self) -> bool:
        return self._future.done()

    async def result(self) -> bytes:
        return await asyncio.shield(self._future)

    def close(self) -> None:
        if self not in self._account.jobs:
            return
        self._account.jobs.remove(self)
        if not self._call:
            self._reservation.release()
            return
        (queued, future), self._call = self._call, None
        queued.cancel()
        if future.done():
            self._release(future)
        else:
            future.add_done_callback(self._release)

    @property
    def _future(self) -> asyncio.Future[bytes]:
        assert self._call
        return self._call[1]

    def _submit(self, function: Callable[[bytes], bytes], data: bytes) -> None:
        queued = self._threads.submit(function, data)
        self._call = queued, asyncio.wrap_future(queued)

    def _keep_output(self, future: asyncio.Future[bytes]) -> None:
        if self._call and not future.cancelled():
            self._reservation.keep_output(0 if future.exception() else len(future.result()))

    def _release(self, future: asyncio.Future[bytes]) -> None:
        if not future.cancelled():
            future.exception()  # Otherwise asyncio logs that it was never retrieved.
        self._reservation.release()

    async def _read(self, inputs: Content) -> bytes:
        only = inputs[0] if len(inputs) == 1 else None
        if isinstance(only, Span) and only.length and only.length <= LONGEST_WRITE:
            return bytes(await read_exactly(only.source, only.offset, only.length))  # most frames
        # Joining chunks would hold a frame twice. This buffer is handed over without a copy.
        data = BytesIO()
        async with aclosing(flatten(inputs)) as pieces:
            async for piece in pieces:
                if isinstance(piece, Computed):
                    self._submit(piece.function, await self._read(piece.inputs))
                    data.write(await self.result())
                elif isinstance(piece, Span):
                    assert piece.length is not None
                    announce(piece.source, piece.offset, piece.length)
                    for start in range(0, piece.length, LONGEST_WRITE):
                        size = min(piece.length - start, LONGEST_WRITE)
                        data.write(await read_exactly(piece.source, piece.offset + start, size))
                elif isinstance(piece, bytes | bytearray):
                    data.write(piece)
        return data.getvalue()
