"""Deviations in combination: early success, stores in mid-retrieve, and moves side by side."""

import asyncio
import time
from contextlib import suppress

import pytest
from pydicom.encaps import encapsulate

from gateway.archive.pacs.retrieve import scheduler
from gateway.dicom.describe.layout import Target
from gateway.dicom.syntaxes import EXPLICIT, JPEG_BASELINE
from gateway.errors import GatewayError
from gateway.timings import Timings
from tests.archive.pacs.helpers import (
    WHOLE_SERIES,
    fetch,
    fetch_all,
    held,
    is_quiet,
    target,
    upload,
)
from tests.dimse.helpers import STUDY, instance, until

ELSEWHERE = {"StudyInstanceUID": "2.25.2", "SeriesInstanceUID": "2.25.2.1"}
OTHER_SERIES = Target(STUDY, "2.25.1.2")


def fill(pacs, count, pace):
    for number in range(count):
        pacs.add(instance(number, rows=1))
    pacs.pace, pacs.find_pace = pace, 0


def add_other_series(pacs, count):
    for number in range(1000, 1000 + count):
        pacs.add(instance(number, rows=1, SeriesInstanceUID=OTHER_SERIES.series))


async def leave(task):
    task.cancel()
    with suppress(asyncio.CancelledError, GatewayError):
        await task


async def test_an_early_success_with_a_capped_list_is_not_cut_short(pacs, open_archive):
    fill(pacs, 8, 0.05)
    vars(pacs).update(early_success=0.05, counts=False, max_matches=3)
    archive = await open_archive(retrieve="move", timeout=1)

    assert len(await fetch_all(archive)) == 8


@pytest.mark.parametrize("deviation", [{"overcount": 1}, {"max_matches": 4}], ids=str)
async def test_a_request_ends_when_its_list_is_done_and_its_count_is_not(
    pacs, open_archive, method, deviation
):
    fill(pacs, 5, 0)
    vars(pacs).update(deviation, send_at_most=3)
    archive = await open_archive(retrieve=method, timeout=1)

    with suppress(GatewayError):
        await asyncio.wait_for(fetch_all(archive), 3)


async def test_an_instance_stored_during_a_move_of_its_series_is_served(pacs, open_archive):
    fill(pacs, 40, 0.05)
    archive = await open_archive(retrieve="move", timeout=1, parallel=False)
    download = asyncio.create_task(fetch_all(archive))
    await until(lambda: len(pacs.sent) > 2)
    await archive.store(await upload(instance(0, rows=2)))

    try:
        assert await fetch(archive, target(0)) == held(pacs)[target(0).instance]
        assert not download.done()
    finally:
        await leave(download)


async def test_an_instance_that_came_after_a_retrieve_began_is_not_absent(pacs, open_archive):
    fill(pacs, 10, 0.03)
    vars(pacs).update(image_find=False, counts=False)
    archive = await open_archive()
    download = asyncio.create_task(fetch_all(archive))
    await until(lambda: pacs.sent)
    added = pacs.add(instance(99))

    try:
        assert await fetch(archive, target(99)) == added.data
    finally:
        await leave(download)


@pytest.mark.slow
async def test_overtaking_a_move_teaches_nothing(pacs, open_archive):
    """The PACS does just as it is asked."""
    fill(pacs, 40, 0.05)
    add_other_series(pacs, 50)
    pacs.add(instance(2000, SeriesInstanceUID="2.25.1.3"))
    archive = await open_archive(retrieve="move", parallel=False)
    viewers = [asyncio.create_task(fetch_all(archive, s)) for s in (WHOLE_SERIES, OTHER_SERIES)]
    await until(lambda: len(pacs.sent) > 2)
    await asyncio.gather(*(fetch(archive, target(number)) for number in (36, 37, 38)))
    await asyncio.gather(*viewers)

    await fetch(archive, Target(STUDY, "2.25.1.3", target(2000).instance))

    assert pacs.asked("move")[-1].level == "IMAGE"


async def test_an_abandoned_move_that_goes_on_teaches_nothing(pacs, open_archive):
    fill(pacs, 60, 0.02)
    add_other_series(pacs, 20)
    pacs.add(instance(2000, SeriesInstanceUID="2.25.1.3"))
    pacs.early_success = 0.01
    archive = await open_archive(retrieve="move", parallel=False)
    viewer = asyncio.create_task(fetch_all(archive, WHOLE_SERIES))
    await until(lambda: pacs.sent)
    await leave(viewer)
    await fetch_all(archive, OTHER_SERIES)
    await asyncio.sleep(0.5)

    await fetch(archive, Target(STUDY, "2.25.1.3", target(2000).instance))

    assert pacs.asked("move")[-1].level == "IMAGE"


async def test_a_shortfall_under_a_capped_list_is_not_remembered(pacs, open_archive):
    fill(pacs, 8, 0)
    vars(pacs).update(max_matches=3, send_at_most=6)
    archive = await open_archive()
    with pytest.raises(GatewayError):
        await fetch_all(archive)

    pacs.send_at_most = None

    assert await fetch_all(archive) == held(pacs)


@pytest.mark.slow
async def test_a_stalled_move_times_out_while_other_moves_go_on(pacs, open_archive):
    for number in range(100, 160):
        pacs.add(instance(number, rows=1, **ELSEWHERE))
    archive = await open_archive(retrieve="move", timeout=0.5)
    pacs.stall_after(instances=1)
    stalled = asyncio.create_task(fetch_all(archive))
    await until(pacs.stalled.is_set)

    for number in range(100, 130):
        await fetch(archive, Target("2.25.2", "2.25.2.1", target(number).instance))
        await asyncio.sleep(0.1)

    ended = stalled.done()
    await leave(stalled)
    assert ended


async def test_requests_join_a_move_that_was_answered_early(pacs, open_archive):
    fill(pacs, 20, 0.01)
    pacs.early_success = 1
    archive = await open_archive(retrieve="move", parallel=False)
    viewers = []
    for _ in range(6):
        viewers.append(asyncio.create_task(fetch_all(archive)))
        await asyncio.sleep(0.1)
    await asyncio.gather(*viewers)

    assert len(pacs.asked("move")) == 1


@pytest.mark.slow
async def test_a_late_copy_from_an_abandoned_move_does_not_undo_a_store(pacs, open_archive):
    pacs.early_success = 1
    archive = await open_archive(retrieve="move")
    viewer = asyncio.create_task(fetch(archive, target(0)))
    await until(lambda: pacs.asked("move"))
    await leave(viewer)
    await asyncio.sleep(scheduler.UNWANTED_SECONDS + Timings().cancel / 5)
    await archive.store(await upload(instance(0, rows=2)))

    await fetch(archive, target(0))
    await until(lambda: len(pacs.sent) == 2)
    await asyncio.sleep(0.2)

    assert await fetch(archive, target(0)) == held(pacs)[target(0).instance]


async def test_an_outage_does_not_hide_what_was_stored_during_a_retrieve(pacs, open_archive):
    fill(pacs, 10, 0.03)
    archive = await open_archive()
    download = asyncio.create_task(fetch_all(archive))
    await until(lambda: pacs.sent)
    await archive.store(await upload(instance(99)))
    await download
    await until(lambda: is_quiet(archive))
    pacs.stop()

    with suppress(GatewayError):
        assert len(await fetch_all(archive)) == 11


@pytest.mark.slow
async def test_a_lossy_move_does_not_hold_up_a_first_frame(pacs, open_archive, timings):
    timings.turn = 0.3
    fill(pacs, 100, 0.04)
    lossy = instance(
        200, syntax=JPEG_BASELINE, pixels=encapsulate([b"\xff\xd8\xff\xd9"]), **ELSEWHERE
    )
    pacs.add(lossy)
    pacs.add(instance(201, **ELSEWHERE))
    pacs.move_offers_first = [EXPLICIT]
    archive = await open_archive(retrieve="move", parallel=False)
    download = asyncio.create_task(fetch_all(archive))
    await until(lambda: pacs.sent)
    elsewhere = [Target("2.25.2", "2.25.2.1", target(number).instance) for number in (200, 201)]
    photo = asyncio.create_task(fetch(archive, elsewhere[0]))
    await until(lambda: sum(request.ended for request in pacs.asked("move")) == 2)
    await asyncio.sleep(0.1)

    await fetch(archive, elsewhere[1])

    sent = len(pacs.sent)
    await leave(download)
    await leave(photo)
    assert sent < 90


@pytest.mark.slow
async def test_a_failed_frame_is_tried_again_beside_a_long_retrieve(pacs, open_archive):
    fill(pacs, 100, 0.04)
    archive = await open_archive(parallel=False)
    download = asyncio.create_task(fetch_all(archive))
    await until(lambda: pacs.sent)
    pacs.hook = lambda request: setattr(
        pacs,
        "failing",
        [target(99).instance] if len(pacs.asked("get")) == 2 and request.verb == "get" else [],
    )
    mend = asyncio.get_running_loop().call_later(1.5, setattr, pacs, "failing", [])

    started = time.monotonic()
    await fetch(archive, target(99))

    mend.cancel()
    sent = len(pacs.sent)
    await leave(download)
    assert sent < 90, time.monotonic() - started


async def test_the_jobs_of_another_request_use_up_no_tries(pacs, open_archive):
    fill(pacs, 24, 0.03)
    pacs.uid_lists = "first only"
    archive = await open_archive(size=0, max_associations=2, parallel=False)
    pacs.send_at_most = 12
    ahead = asyncio.create_task(fetch_all(archive))
    await until(lambda: len(pacs.sent) >= 14)
    pacs.send_at_most = 9

    assert await asyncio.gather(ahead, fetch_all(archive)) == [held(pacs)] * 2
