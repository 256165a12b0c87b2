"""Whole retrieves of small and large instances, while the disk and the PACS falter at random."""

import asyncio
import os
import random
import time

import pytest

from gateway.errors import ArchiveFault
from gateway.io.file_handle import FileHandle
from tests.archive.pacs.helpers import fetch, fetch_all, held, is_quiet, target
from tests.dimse.helpers import instance, until

SEEDS = int(os.environ.get("PACS_TIMING_SEEDS", "8"))
ROWS = 16, 3000, 5000, 20_000, 30_000, 40_000  # from 4 kB to 10 MB


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
async def test_every_retrieve_ends_whatever_the_timing(pacs, open_archive, monkeypatch, seed):
    def uneven_write(*arguments):
        time.sleep(disk.choice([0, 0.005, 0.2]))
        write(*arguments)

    async def client(delay, number, patience):
        await asyncio.sleep(delay)
        try:
            async with asyncio.timeout(patience):
                if number is None:
                    assert await fetch_all(archive) == right
                else:
                    assert await fetch(archive, target(number)) == right[target(number).instance]
        except ArchiveFault:
            if not aborts:
                raise
        except TimeoutError:
            assert patience is not None

    pick, disk, write = random.Random(seed), random.Random(seed), FileHandle.write
    monkeypatch.setattr(FileHandle, "write", uneven_write)
    for number in range(4):
        pacs.add(instance(number, rows=pick.choice(ROWS)))
    right = held(pacs)
    pacs.abort_after(size=pick.randrange(6 << 20), times=(aborts := pick.randrange(3)))
    archive = await open_archive(
        retrieve=("get", "move")[seed % 2],
        size=pick.choice([0, "2MiB", "1GiB"]),
        max_associations=pick.choice([1, 4]),
    )
    clients = [
        client(
            pick.uniform(0, 0.3),
            pick.choice([None, *range(4)]),
            pick.choice([None, None, pick.uniform(0, 0.3)]),
        )
        for _ in range(5)
    ]

    async with asyncio.timeout(60):
        await asyncio.gather(*clients)
        pacs.abort_after(size=0, times=0)
        assert await fetch_all(archive) == right
    await until(lambda: is_quiet(archive))
