"""How a PACS that is slow to send is shared between users, and between associations."""

import asyncio
from collections import Counter

import pytest

from gateway.dicom.describe.layout import Target
from gateway.dicom.query import Level
from tests.archive.pacs.helpers import fetch, fetch_all, held, is_quiet, search, target
from tests.dimse.helpers import STUDY, instance, until
from tests.support.far_link import far_link

SLICES = 80


@pytest.fixture(autouse=True)
def short_turns(timings):
    timings.job = 0.2
    timings.turn = 0.3


@pytest.fixture
def pacs(pacs):
    """It takes 30 ms to find each file."""
    for number in range(SLICES):
        pacs.add(instance(number, rows=1))
    pacs.pace = 0.03
    pacs.find_pace = 0
    return pacs


def add_series(pacs, number):
    series = Target(STUDY, f"2.25.1.{number}")
    for index in range(SLICES):
        pacs.add(instance(1000 * number + index, rows=1, SeriesInstanceUID=series.series))
    return series


def repeats(pacs):
    return len(pacs.sent) - len(set(pacs.sent))


def track_overlap(pacs, method):
    """Returns a list that gets the number of retrieves under way, as each begins."""
    overlaps = []
    pacs.hook = lambda r: (
        r.verb == method
        and overlaps.append(sum(not (each.ended or each.cancelled) for each in pacs.asked(method)))
    )
    return overlaps


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [{}, {"counts": False}, {"ignore_cancel": True}], ids=str)
async def test_a_slow_study_comes_over_all_free_associations(pacs, open_archive, method, deviation):
    for number in range(SLICES, 2 * SLICES):
        pacs.add(instance(number, rows=1))
    vars(pacs).update(deviation)
    overlaps = track_overlap(pacs, method)

    assert await fetch_all(await open_archive(retrieve=method)) == held(pacs)
    assert max(overlaps) == 3
    assert pacs.peak <= 4
    assert repeats(pacs) <= 3


@pytest.mark.slow
async def test_a_far_pacs_is_asked_for_lists_from_the_start(pacs, open_archive):
    pacs.pace = 0
    with far_link(pacs.port, round_trip=0.02) as port:
        archive = await open_archive(port=port)
        await until(lambda: len(pacs.asked("echo")) == 2 and is_quiet(archive))

        assert await fetch_all(archive) == held(pacs)
    assert {request.level for request in pacs.asked("get")} == {"IMAGE"}
    assert repeats(pacs) == 0


@pytest.mark.slow
async def test_parallel_can_be_turned_off(pacs, open_archive):
    assert await fetch_all(await open_archive(parallel=False)) == held(pacs)
    assert [request.level for request in pacs.asked("get")] == ["STUDY"]


@pytest.mark.slow
@pytest.mark.parametrize("round_trip", [0, 0.01], ids=["near", "far"])
@pytest.mark.parametrize(
    "deviation",
    [
        {"finest_retrieve": "SERIES"},
        {"finest_retrieve": "SERIES", "counter_values": 0},
        {"finest_retrieve": "STUDY"},
        {"image_retrieve": False},
        {"uid_lists": "refused"},
    ],
    ids=str,
)
async def test_the_load_on_a_pacs_that_ignores_lists_is_not_multiplied(
    pacs, open_archive, method, deviation, round_trip
):
    vars(pacs).update(deviation, pace=0.015)
    with far_link(pacs.port, round_trip=round_trip) as port:
        archive = await open_archive(retrieve=method, port=port)
        await until(lambda: len(pacs.asked("echo")) == 2 and is_quiet(archive))

        assert await fetch_all(archive) == held(pacs)
    assert repeats(pacs) < SLICES / 8
    assert len(pacs.asked(method)) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [True, False])
async def test_a_first_frame_comes_beside_three_cold_series(pacs, open_archive, method, parallel):
    scopes = [add_series(pacs, number) for number in (2, 3, 4)]
    archive = await open_archive(retrieve=method, parallel=parallel)
    viewers = [asyncio.create_task(fetch_all(archive, scope)) for scope in scopes]
    await until(lambda: len(pacs.asked(method)) >= 3)

    assert await fetch(archive, target(0)) == held(pacs)[target(0).instance]

    assert not any(viewer.done() for viewer in viewers)
    assert [len(await viewer) for viewer in viewers] == [SLICES] * 3
    assert max(Counter(pacs.sent).values()) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("ignore_cancel", [False, True])
async def test_a_frame_and_a_search_come_beside_a_study_on_one_association(
    pacs, open_archive, method, ignore_cancel
):
    other = add_series(pacs, 2)
    pacs.ignore_cancel = ignore_cancel
    archive = await open_archive(retrieve=method, max_associations=1)
    download = asyncio.create_task(fetch_all(archive))
    await until(lambda: pacs.sent)

    assert len((await search(archive, Level.STUDY))[0]) == 1
    assert (
        await fetch(archive, last := Target(*other[:2], target(2079).instance))
        == held(pacs)[last.instance]
    )

    assert not download.done()
    assert await download == held(pacs)
    assert (pacs.peak, repeats(pacs) <= 2) == (1, True)
