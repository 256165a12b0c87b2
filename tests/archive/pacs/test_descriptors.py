"""The cache's files close as soon as nobody needs them, with no help from the collector."""

import asyncio
from contextlib import aclosing, suppress

import pytest

from gateway.dicom.describe.layout import Target
from gateway.errors import GatewayError
from tests.archive.pacs.helpers import WHOLE_STUDY, data_set, fetch_all
from tests.dimse.helpers import STUDY, instance, until

pytestmark = pytest.mark.usefixtures("no_collector")

STREAMED = 5000  # rows, which make an instance too large to be handled in one step


@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_a_pacs_that_stalls_in_three_retrieves_and_dies_leaves_no_file_open(
    pacs, open_archive, open_files, method, size
):
    async def read(series):
        with pytest.raises(GatewayError):
            await fetch_all(archive, Target(STUDY, series))

    all_series = [f"2.25.1.{number}" for number in (2, 3, 4)]
    for number in range(9):
        pacs.add(instance(10 + number, rows=STREAMED, SeriesInstanceUID=all_series[number % 3]))
    archive = await open_archive(retrieve=method, size=size, parallel=False, max_associations=4)
    pacs.stall_after(size=2_000_000, times=3)
    reading = asyncio.gather(*map(read, all_series))
    await until(lambda: len(pacs.sent) == 6 and len(open_files()) >= 3)
    await asyncio.sleep(0.3)

    pacs.stop()
    await reading

    await until(lambda: not open_files())


@pytest.mark.parametrize("cached", [False, True])
async def test_readers_that_are_cancelled_at_any_moment_leave_no_file_open(
    pacs, running, open_archive, open_files, cached
):
    async def read():
        async with (
            archive.listing(WHOLE_STUDY) as listing,
            aclosing(listing.instances()) as instances,
        ):
            async for each in instances:
                await data_set(each)

    pacs.add(instance(3, rows=STREAMED))
    if cached:
        async with running() as archive:
            await fetch_all(archive)
    archive, cancelled = await open_archive(size="1GiB" if cached else 0), []

    for number in range(40):
        cancelled.append(reading := asyncio.create_task(read()))
        await asyncio.sleep(number * 0.0005)
        reading.cancel()
    await asyncio.wait(cancelled)

    await until(lambda: not open_files())


@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_a_stop_in_mid_retrieve_leaves_no_file_open(pacs, running, open_files, size):
    pacs.add(instance(3, rows=STREAMED))
    pacs.stall_after(size=1_200_000)
    async with running(size=size) as archive:
        reading = asyncio.create_task(fetch_all(archive))
        await until(lambda: pacs.stalled.is_set() and open_files())
    reading.cancel()
    with suppress(GatewayError, asyncio.CancelledError):
        await reading

    await until(lambda: not open_files())
