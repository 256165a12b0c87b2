"""Metadata that is kept between requests is never stale, partial or unbounded."""

import os
from contextlib import aclosing

import pytest

from gateway.errors import Unavailable
from gateway.io.source import CHUNK
from gateway.payload.body.pieces import Lazy
from gateway.payload.body.response_cache import ResponseCache
from gateway.payload.body.stream import batches, collect
from tests.support.instances import dataset, path_of, to_bytes


class Producer:
    def __init__(self, chunks, *, fails=False):
        self.runs, self.whole = 0, bytes(chunks * CHUNK)
        self.content, self._chunks, self.fails = [Lazy(self._pieces)], chunks, fails

    async def _pieces(self):
        self.runs += 1
        for _ in range(self._chunks):
            yield bytes(CHUNK)
        if self.fails:
            raise Unavailable("")


async def test_a_change_that_keeps_size_and_time_shows_at_once(serve_folder):
    gateway = await serve_folder(ds := dataset(PatientID="OLD1"))
    [file], path = gateway.folder.iterdir(), f"{path_of(ds, 'series')}/metadata"
    first, again = await gateway.get(path), await gateway.get(path)
    before, ds.PatientID = file.stat(), "NEW1"

    file.write_bytes(to_bytes(ds))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))

    assert first.body == again.body
    assert (await gateway.get(path)).json[0]["00100020"]["Value"] == ["NEW1"]


@pytest.mark.parametrize(("chunks", "runs"), [(4, 1), (5, 2)])
async def test_a_body_is_made_once_if_it_fits(chunks, runs):
    cache, producer = ResponseCache(4 * CHUNK), Producer(chunks)

    bodies = [await collect(cache.of("key", producer.content)) for _ in range(2)]

    assert (bodies, producer.runs) == ([producer.whole] * 2, runs)


async def test_a_body_that_failed_or_was_left_is_not_kept():
    cache, producer = ResponseCache(4 * CHUNK), Producer(4, fails=True)
    with pytest.raises(Unavailable):
        await collect(cache.of("key", producer.content))
    producer.fails = False
    async with aclosing(batches(cache.of("key", producer.content))) as slow:
        await anext(slow)
        assert await collect(cache.of("key", producer.content)) == producer.whole

    bodies = [await collect(cache.of("key", producer.content)) for _ in range(2)]

    assert (bodies, producer.runs) == ([producer.whole] * 2, 4)


async def test_a_slow_client_keeps_its_body_and_nothing_is_kept_beside_it():
    cache, one, other = ResponseCache(4 * CHUNK), Producer(3), Producer(3)
    await collect(cache.of(1, one.content))
    async with aclosing(batches(cache.of(1, one.content))) as slow:
        start = await anext(slow)
        for _ in range(2):
            await collect(cache.of(2, other.content))
        assert start + b"".join([chunk async for chunk in slow]) == one.whole

    for _ in range(2):
        await collect(cache.of(2, other.content))

    assert (one.runs, other.runs) == (1, 3)
