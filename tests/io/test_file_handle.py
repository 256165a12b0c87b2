"""A file is closed by its owner, and never under a thread that is using it."""

import asyncio
import os
import threading
from contextlib import asynccontextmanager

import pytest

from gateway.errors import Unavailable
from gateway.io.file_handle import FileHandle
from gateway.io.growing import GrowingSource
from gateway.io.source import Changed, FileSource, FileStat, open_in_thread
from tests.support.gateway import eventually

pytestmark = [
    pytest.mark.usefixtures("no_collector"),
    pytest.mark.skipif(not hasattr(os, "pread"), reason="holds up pread and pwrite"),
]


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "file").write_bytes(b"abcd")
    return FileSource(path, FileStat.of(path.stat()))


@pytest.fixture
def held_up(monkeypatch):
    """Starts some work, and stops its thread in a function of `os` for a `with` block."""

    @asynccontextmanager
    async def hold(name, work):
        function, results = getattr(os, name), []
        entered, resumed = threading.Event(), threading.Event()

        def slow(*arguments):
            entered.set()
            resumed.wait(10)
            results.append(function(*arguments))
            return results[-1]

        with monkeypatch.context() as patch:
            patch.setattr(os, name, slow)
            task = asyncio.create_task(work)
            await eventually(entered.is_set)
        yield task
        resumed.set()
        await eventually(lambda: results, seconds=5)

    return hold


async def cancel(task):
    task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize("call", ["open", "pread"])
async def test_a_cancelled_read_closes_its_file_once_its_thread_has_ended(
    source, held_up, open_handles, call
):
    async def read():
        with source:
            await source.read(0, 4)

    async with held_up(call, read()) as reading:
        await cancel(reading)
        assert len(open_handles()) == (call == "pread")

    await eventually(lambda: not open_handles())


async def test_a_cancelled_write_closes_its_file_once_its_thread_has_ended(
    tmp_path, held_up, open_handles
):
    async def write():
        with GrowingSource.temporary(tmp_path) as growing:
            await growing.append(b"abcd")

    async with held_up("pwrite", write()) as writing:
        await cancel(writing)
        assert open_handles()

    await eventually(lambda: not open_handles())


async def test_a_source_that_fails_during_a_flush_costs_the_others_nothing(tmp_path, held_up):
    with (
        GrowingSource.temporary(tmp_path) as first,
        GrowingSource.temporary(tmp_path) as failed,
        GrowingSource.temporary(tmp_path) as last,
    ):
        for each in (sources := [first, failed, last]):
            each.add(b"abcd")
        async with held_up("pwrite", GrowingSource.flush_all(sources)) as flushing:
            failed.fail(Unavailable("It has failed."))

        assert await flushing is None
        assert [each.written for each in sources] == [4, 0, 4]


async def test_a_cancelled_opening_leaves_no_file_open(source, held_up, open_handles):
    async with held_up("open", open_in_thread(FileSource.open, [source])) as opening:
        await cancel(opening)

    await eventually(lambda: not (source._file or open_handles()))


async def test_an_opening_that_raises_half_way_leaves_no_file_open(source, tmp_path, open_handles):
    changed = FileSource(tmp_path / "file", FileStat(0, 0, 0))

    with pytest.raises(Changed):
        await open_in_thread(FileSource.open, [source, changed])

    await eventually(lambda: not open_handles())


async def test_first_reads_at_once_share_one_descriptor(source, open_handles):
    with source:
        assert await asyncio.gather(source.read(0, 2), source.read(2, 2)) == [b"ab", b"cd"]
        assert len(open_handles()) == 1
    assert not open_handles()


def test_a_closed_handle_is_never_opened():
    handle = FileHandle(pytest.fail)
    handle.close()

    assert handle.read_cached(0, 1) is None
    with pytest.raises(OSError, match="Bad file descriptor"):
        handle.read(0, 1)
