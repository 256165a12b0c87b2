"""What is not whole is never given, or cached, as whole."""

import asyncio

import pytest

from gateway.errors import ArchiveFault, ArchiveTimeout, Damaged, GatewayError, Unavailable
from gateway.notices import Code, Notice
from tests.archive.pacs.helpers import (
    WHOLE_STUDY,
    data_set,
    describe_all,
    fetch,
    fetch_all,
    held,
    is_quiet,
    target,
)
from tests.dimse.helpers import instance, until

FAILING = [target(2).instance]
SHORTFALLS = {
    "a failed sub-operation": {"failing": FAILING},
    "success despite it": {"failing": FAILING, "always_success": True},
    "and no counters": {"failing": FAILING, "always_success": True, "counter_values": 0},
    "and no counts": {
        "failing": FAILING,
        "always_success": True,
        "counter_values": 0,
        "counts": False,
    },
    "success with nothing": {"send_at_most": 0},
    "too few, in a short list too": {"send_at_most": 2, "max_matches": 2},
    "too few, and no list": {"send_at_most": 2, "image_find": False},
    "fewer than announced, and nothing else to go by": {
        "send_at_most": 2,
        "overstated": 1,
        "image_find": False,
        "counts": False,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("shortfall", SHORTFALLS)
async def test_a_shortfall_is_a_fault_until_the_pacs_mends(pacs, open_archive, method, shortfall):
    before = {name: getattr(pacs, name) for name in SHORTFALLS[shortfall]}
    vars(pacs).update(SHORTFALLS[shortfall])
    archive = await open_archive(retrieve=method, timeout=1 if method == "move" else 5)

    with pytest.raises(ArchiveFault):
        await fetch_all(archive)

    vars(pacs).update(before)
    assert await fetch_all(archive) == held(pacs)


@pytest.mark.parametrize("counts", [True, False])
async def test_what_a_success_left_out_is_asked_for_again(pacs, open_archive, counts):
    pacs.send_at_most, pacs.counts = 2, counts

    assert await fetch_all(await open_archive()) == held(pacs)


async def test_a_listed_instance_that_is_not_sent_is_a_fault_and_not_absent(pacs, open_archive):
    pacs.send_at_most = 0

    with pytest.raises(ArchiveFault, match="sent 0 of the 1"):
        await fetch(await open_archive(), target(0))


async def test_a_later_success_with_nothing_does_not_hide_a_failure(pacs, open_archive):
    def send_only_once(_):
        pacs.send_at_most = 0 if len(pacs.asked("get")) > 1 else None

    pacs.counts, pacs.image_find, pacs.omitted_keys = False, False, ["SOPClassesInStudy"]
    pacs.failing, pacs.hook = FAILING, send_only_once

    with pytest.raises(ArchiveFault, match="failed to send 1 of 3"):
        await fetch_all(await open_archive())


async def test_an_overloaded_pacs_is_asked_again(pacs, open_archive):
    def recover(request):
        pacs.send_at_most = None if len(pacs.asked("get")) > 1 else 0

    pacs.hook = recover

    assert await fetch_all(await open_archive()) == held(pacs)


async def test_a_short_list_without_counts_does_not_shrink_a_cached_study(pacs, open_archive):
    pacs.counts, pacs.max_matches = False, 2
    archive = await open_archive()

    assert await fetch_all(archive) == await fetch_all(archive) == held(pacs)


async def test_a_link_lost_in_mid_study_is_a_fault(pacs, open_archive, method):
    pacs.counts, pacs.counter_values = False, 0
    pacs.abort_after(instances=1)
    archive = await open_archive(retrieve=method)

    with pytest.raises(ArchiveFault):
        await fetch_all(archive)

    assert await fetch_all(archive) == held(pacs)


async def test_a_link_lost_before_the_first_byte_is_tried_again(pacs, open_archive, method):
    pacs.abort_after(instances=0)

    assert await fetch_all(await open_archive(retrieve=method)) == held(pacs)


async def test_a_stall_times_out_and_leaves_no_partial_copy(pacs, open_archive, files, method):
    pacs.stall_after(size=3000)
    archive = await open_archive(retrieve=method, timeout=1)

    with pytest.raises(ArchiveTimeout):
        await fetch(archive, target(0))

    await until(lambda: not files())
    assert await fetch(archive, target(0)) == held(pacs)[target(0).instance]


async def test_an_instance_that_the_pacs_cuts_short_has_no_clean_end(pacs, open_archive, method):
    stored = pacs.instances[target(2).instance]
    stored.data = stored.data[:-100]
    archive = await open_archive(retrieve=method)

    with pytest.raises(Damaged, match="cut short"):
        await fetch(archive, target(2))
    with pytest.raises(ArchiveFault):
        await describe_all(archive)
    assert await fetch(archive, target(0)) == held(pacs)[target(0).instance]


async def test_an_unregistered_destination_is_named(pacs, open_archive):
    port = pacs.destinations.pop("GATEWAY")
    archive = await open_archive(retrieve="move", move_port=port)

    with pytest.raises(ArchiveFault, match=f"A801.*GATEWAY at host 127.0.0.1, port {port}"):
        await fetch_all(archive)


async def test_a_pacs_without_get_is_told_how_to_move(pacs, open_archive):
    pacs.get = False

    with pytest.raises(ArchiveFault, match="set move_port"):
        await fetch_all(await open_archive())


async def test_the_gateway_starts_without_the_pacs_and_reports_it(pacs, open_archive, method):
    pacs.stop()
    archive = await open_archive(retrieve=method)
    await until(lambda: archive.health().problem)

    assert archive.health().ready
    assert archive.health().metrics["pacs_up"] == 0
    with pytest.raises(Unavailable):
        await fetch_all(archive)

    pacs.start()
    assert await fetch_all(archive) == held(pacs)
    assert archive.health().problem is None


async def test_an_outage_serves_a_cached_study_only_if_it_is_whole(pacs, open_archive):
    other = target(9)._replace(study="2.25.2")
    for number in (8, 9):
        pacs.add(instance(number, StudyInstanceUID=other.study, SeriesInstanceUID="2.25.2.1"))
    archive = await open_archive()
    whole = await fetch_all(archive)
    await fetch(archive, other := other._replace(series="2.25.2.1"))
    pacs.stop()

    async with archive.listing(WHOLE_STUDY) as listing:
        assert listing.notices == (Notice(Code.REMEMBERED),)
    assert await fetch_all(archive) == whole
    assert await fetch(archive, other) == held(pacs)[other.instance]
    with pytest.raises(Unavailable):
        await fetch_all(archive, other._replace(instance=""))


@pytest.mark.usefixtures("no_collector")
@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_a_pacs_killed_in_mid_instance_leaks_nothing(
    pacs, open_archive, files, open_files, method, size
):
    pacs.add(instance(3, rows=4096))
    archive = await open_archive(retrieve=method, size=size)
    await until(lambda: pacs.asked("echo") and is_quiet(archive))
    tasks = len(asyncio.all_tasks())
    pacs.stall_after(size=500_000)
    async with archive.instance(target(3)) as arriving:
        await until(pacs.stalled.is_set)
        pacs.stop()
        with pytest.raises(GatewayError):
            await data_set(arriving)
    await until(lambda: is_quiet(archive) and len(asyncio.all_tasks()) <= tasks and not files())
    assert not open_files()

    pacs.start()
    assert await fetch(archive, target(3)) == held(pacs)[target(3).instance]


async def test_a_small_instance_that_ends_badly_is_refused_before_it_is_read(pacs, open_archive):
    async def first_byte(number):
        async with archive.instance(target(number), prefetch=False) as found:
            return await found.source.read(0, 1)

    pacs.add(instance(1, pixels=bytes(100))).data += bytes(64)
    pacs.pace = 0.05
    archive = await open_archive(max_associations=1)

    sound, damaged = await asyncio.gather(first_byte(0), first_byte(1), return_exceptions=True)

    assert (sound, type(damaged)) == (b"\0", Damaged)
