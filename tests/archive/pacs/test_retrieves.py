"""Retrieves from archives that behave, and from those that deviate."""

import asyncio
import itertools

import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from gateway.dicom.describe.layout import Target
from gateway.dicom.parse.reader import read_exactly
from gateway.dicom.syntaxes import DEFLATED, EXPLICIT, IMPLICIT, JPEG_BASELINE, RLE
from gateway.errors import ArchiveFault, NotFound
from tests.archive.pacs.helpers import (
    WHOLE_SERIES,
    WHOLE_STUDY,
    data_set,
    describe_all,
    fetch,
    fetch_all,
    held,
    is_quiet,
    push,
    target,
    upload,
)
from tests.dimse.helpers import SERIES, STUDY, instance, until
from tests.support.pacs import Relay, Stored

DEVIATIONS = {
    "none": {},
    "patient root only": {"study_root": False, "strict_hierarchy": True},
    "strict hierarchy": {"strict_hierarchy": True},
    "no image-level retrieve": {"image_retrieve": False},
    "no image-level find": {"image_find": False},
    "no retrieve below the study": {"image_retrieve": False, "series_retrieve": False},
    "no lists of UIDs": {"uid_lists": "refused"},
    "only the first of a list": {"uid_lists": "first only"},
    "sends the series": {"finest_retrieve": "SERIES"},
    "sends the study": {"finest_retrieve": "STUDY"},
    "no originator": {"originator": None},
    "own originator": {"originator": "own"},
    "no pending responses": {"pending": False},
    "counters of two values": {"counter_values": 2},
    "no counters": {"counter_values": 0},
    "no counts or classes": {"counts": False, "omitted_keys": ["SOPClassesInStudy"]},
    "success before the move": {"early_success": 0.1},
    "lists cut off": {"max_matches": 2},
    "implicit identifiers": {"implicit_only": True},
    "small packed PDUs": {"max_pdu": 256, "packed": True},
}


@pytest.mark.parametrize("deviation", DEVIATIONS)
async def test_each_level_is_retrieved_exactly(pacs, open_archive, method, deviation):
    series = held(pacs)
    pacs.add(instance(9, SeriesInstanceUID="2.25.1.2"))
    pacs.add(instance(8, StudyInstanceUID="2.25.2", SeriesInstanceUID="2.25.2.1", PatientID="P2"))
    vars(pacs).update(DEVIATIONS[deviation])
    archive = await open_archive(retrieve=method)

    assert await fetch(archive, target(1)) == series[target(1).instance]
    assert await fetch_all(archive, WHOLE_SERIES) == series
    assert (await fetch_all(archive)).keys() == {*series, target(9).instance}
    assert await fetch_all(archive, Target("2.25.2")) == {
        target(8).instance: held(pacs)[target(8).instance]
    }


@pytest.mark.parametrize(
    "absent",
    [Target("9"), Target(STUDY, "9"), target(9), target(0)._replace(series="9")],
    ids=["study", "series", "instance", "wrong parent"],
)
async def test_what_the_pacs_denies_is_not_found(pacs, open_archive, method, absent):
    pacs.ignored_keys = ["SeriesInstanceUID"]
    archive = await open_archive(retrieve=method)

    with pytest.raises(NotFound):
        await fetch_all(archive, absent)


async def test_auto_falls_back_to_move_and_remembers(pacs, open_archive):
    pacs.get = False
    archive = await open_archive(size=0, move_port=pacs.destinations["GATEWAY"])

    assert await fetch_all(archive) == await fetch_all(archive) == held(pacs)
    assert sum(len(proposal) > 10 for proposal in pacs.proposals) == 1


async def test_when_both_ways_fail_each_is_explained(pacs, open_archive):
    pacs.statuses = {"get": 0x0124, "move": 0xA801}
    archive = await open_archive(move_port=pacs.destinations["GATEWAY"])

    with pytest.raises(ArchiveFault, match=r"C-GET failed.*0124.*C-MOVE failed too.*A801"):
        await fetch_all(archive)


async def test_auto_moves_what_get_could_not_bring(pacs, open_archive):
    pacs.roles = False
    archive = await open_archive(move_port=pacs.destinations["GATEWAY"])

    assert await fetch_all(archive) == held(pacs)


async def test_every_syntax_and_a_private_class_come_as_stored(pacs, open_archive, method):
    pacs.add(instance(3, syntax=IMPLICIT))
    pacs.add(instance(4, syntax=DEFLATED))
    pacs.add(instance(5, syntax=RLE, pixels=encapsulate([b"run"]), SOPClassUID="2.25.77"))

    assert await fetch_all(await open_archive(retrieve=method)) == held(pacs)


async def test_a_rare_class_is_found_though_the_pacs_names_none(pacs, open_archive):
    pacs.add(instance(3, SOPClassUID=uid.BreastTomosynthesisImageStorage))
    pacs.counts, pacs.omitted_keys = False, ["SOPClassesInStudy", "SOPClassUID"]

    assert await fetch_all(await open_archive()) == held(pacs)


async def test_a_private_class_is_found_though_only_its_instance_names_it(pacs, open_archive):
    pacs.add(instance(3, SOPClassUID="2.25.77"))
    pacs.omitted_keys = ["SOPClassesInStudy"]

    assert await fetch_all(await open_archive()) == held(pacs)


async def test_uncompressed_only_proposes_no_compressed_syntax(pacs, open_archive):
    await fetch_all(await open_archive(uncompressed_only=True))

    proposed = {s for proposal in pacs.proposals for _, syntaxes in proposal for s in syntaxes}
    assert proposed == {EXPLICIT, IMPLICIT, uid.ExplicitVRBigEndian}


async def test_a_cold_study_is_retrieved_without_listing_its_instances(pacs, open_archive):
    await fetch_all(await open_archive())

    assert [(r.verb, r.level) for r in pacs.asked("find", "get")] == [
        ("find", "STUDY"),
        ("find", "SERIES"),
        ("get", "STUDY"),
    ]


@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_a_native_frame_is_read_while_the_rest_is_still_coming(
    pacs, open_archive, method, size
):
    pacs.add(instance(3, rows=4096))
    pacs.stall_after(size=100_000)
    archive = await open_archive(retrieve=method, size=size)

    async with archive.instance(target(3), prefetch=False) as arriving:
        offset = arriving.layout.pixels[""].value.offset
        head = await read_exactly(arriving.data, offset, 4096)
        assert arriving.source.size is None
        pacs.resume()
        whole = await data_set(arriving)

    assert whole == held(pacs)[target(3).instance]
    assert head == whole[-4096 * 256 :][:4096]


async def test_a_compressed_frame_is_found_while_the_rest_is_still_coming(pacs, open_archive):
    frames = [b"\xff\xd8\xff" + bytes([n]) * 49_995 + b"\xff\xd9" for n in range(8)]
    pacs.add(instance(3, syntax=JPEG_BASELINE, pixels=encapsulate(frames), NumberOfFrames=8))
    pacs.stall_after(size=200_000)

    async with (await open_archive()).instance(target(3)) as arriving:
        [extent] = await arriving.frame("", 0)
        assert await read_exactly(arriving.data, *extent) == frames[0]
        pacs.resume()
        [extent] = await arriving.frame("", 7)
        assert await read_exactly(arriving.data, *extent) == frames[7]


async def test_the_version_depends_on_every_byte_and_not_on_how_they_came(pacs, running):
    async def version(**settings):
        async with running(size=0, **settings) as archive, archive.instance(target(0)) as found:
            await found.described()
            return found.version

    first = await version()
    with Relay(pacs.port, bytes_per_second=12_000) as slow:
        assert await version(port=slow.port, uncompressed_only=True) == first
    assert await version(retrieve="move") == first
    pacs.add(instance(0, PatientName="Roe^Jane"))
    assert await version() != first
    pacs.add(instance(0)[:-1] + b"!")
    assert await version() != first


@pytest.mark.parametrize("image_retrieve", [True, False])
async def test_a_flood_of_frames_is_queued_and_fetches_nothing_twice(
    pacs, open_archive, method, image_retrieve, timings
):
    timings.patience = 60
    for number in range(60):
        pacs.add(instance(number))
    pacs.max_associations, pacs.image_retrieve = 2, image_retrieve
    archive = await open_archive(retrieve=method)

    async def view(number):
        await asyncio.sleep(number / 1000)
        return await fetch(archive, target(number), prefetch=True)

    assert await asyncio.gather(*map(view, range(50))) == list(held(pacs).values())[:50]
    await until(lambda: len(pacs.sent) >= 60 and is_quiet(archive))
    assert sorted(pacs.sent) == sorted(pacs.instances)
    assert len(pacs.asked(method)) < 25 or not image_retrieve


async def test_one_absent_instance_does_not_spoil_its_batch(pacs, open_archive):
    def refuse_lists_with_a_stranger(request):
        stranger = request.verb == "get" and f"{SERIES}.9" in request.identifier.SOPInstanceUID
        pacs.statuses = {"get": 0xC000} if stranger else {}

    pacs.hook = refuse_lists_with_a_stranger
    archive = await open_archive()

    found, absent = await asyncio.gather(
        fetch(archive, target(0)), fetch(archive, target(9)), return_exceptions=True
    )

    assert found == held(pacs)[target(0).instance]
    assert isinstance(absent, NotFound)


async def test_metadata_and_then_frames_fetch_each_instance_once(pacs, open_archive, method):
    archive = await open_archive(retrieve=method)

    await describe_all(archive, WHOLE_SERIES)
    frames = [await fetch(archive, target(number), prefetch=True) for number in range(3)]

    assert frames == list(held(pacs).values())
    assert len(pacs.sent) == 3


async def test_a_thumbnail_fetches_one_instance(pacs, open_archive):
    archive = await open_archive()

    await fetch(archive, target(1), prefetch=False)
    await until(lambda: is_quiet(archive))

    assert pacs.sent == [target(1).instance]


@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_a_request_joins_a_retrieve_under_way(pacs, open_archive, method, size, timings):
    timings.patience = 60
    pacs.stall_after(instances=1)
    archive = await open_archive(retrieve=method, size=size)
    early = asyncio.create_task(fetch_all(archive))
    await until(pacs.stalled.is_set)
    late = asyncio.gather(fetch_all(archive, WHOLE_SERIES), fetch(archive, target(2)))
    await until(lambda: len([*archive._scheduler._subscribed_to(target(2))]) == 3)
    pacs.resume()

    assert [await early, *await late] == [held(pacs), held(pacs), held(pacs)[target(2).instance]]
    assert pacs.sent.count(target(2).instance) == 1


async def test_an_awaited_instance_overtakes_a_long_retrieve(pacs, open_archive, timings):
    timings.patience = 0.05
    pacs.stall_after(instances=1)
    archive = await open_archive()
    study = asyncio.create_task(fetch_all(archive))
    await until(pacs.stalled.is_set)

    assert await fetch(archive, target(2)) == held(pacs)[target(2).instance]
    assert not study.done()
    pacs.resume()
    assert await study == held(pacs)


@pytest.mark.slow
@pytest.mark.parametrize("ignore_cancel", [False, True])
async def test_a_retrieve_that_nobody_wants_is_cancelled(pacs, open_archive, method, ignore_cancel):
    for number in range(100):
        pacs.add(instance(number))
    pacs.pace, pacs.ignore_cancel = 0.05, ignore_cancel
    archive = await open_archive(retrieve=method, parallel=False)  # so that it is one long job

    async with archive.listing(WHOLE_STUDY):
        pass
    await until(lambda: is_quiet(archive))

    assert pacs.asked(method)[0].cancelled
    assert len(pacs.sent) < 100


async def test_a_move_may_be_silent_while_its_instances_arrive(pacs, open_archive):
    for number in range(12):
        pacs.add(instance(number))
    pacs.pending, pacs.pace = False, 0.1

    assert await fetch_all(await open_archive(retrieve="move", timeout=1)) == held(pacs)


async def test_a_slow_client_does_not_stall_the_pacs(pacs, open_archive, method):
    async with (await open_archive(retrieve=method, size=0)).listing(WHOLE_STUDY) as listing:
        await until(lambda: len(pacs.asked(method)[0].statuses) == 3)

        assert {await data_set(i) async for i in listing.instances()} == {*held(pacs).values()}


@pytest.mark.parametrize("counts", [True, False])
async def test_unread_instances_are_bounded_and_the_rest_come_later(
    pacs, open_archive, open_files, method, counts, monkeypatch, timings
):
    monkeypatch.setattr("gateway.archive.pacs.cache.cache.SPARE_BYTES", 20_000)
    timings.hold_back = 0.2
    for number in range(30):
        pacs.add(instance(number))
    pacs.counts = counts
    archive = await open_archive(retrieve=method, size=0)

    async with archive.listing(WHOLE_STUDY) as listing:
        await until(lambda: is_quiet(archive))
        assert len(open_files()) < 15
        found = {i.layout.target.instance: await data_set(i) async for i in listing.instances()}

    assert found == held(pacs)


async def test_a_stalled_client_piles_nothing_up_while_another_keeps_its_retrieve_going(
    pacs, open_archive, open_files, monkeypatch
):
    monkeypatch.setattr("gateway.archive.pacs.cache.cache.SPARE_BYTES", 20_000)
    for number in range(40):
        pacs.add(instance(number))
    pacs.add(instance(99, SeriesInstanceUID="2.25.1.2"))
    pacs.stall_after(instances=1)
    archive = await open_archive(size=0, parallel=False)

    async with archive.listing(WHOLE_STUDY) as stalled:
        other = asyncio.create_task(fetch_all(archive, Target(STUDY, "2.25.1.2")))
        await until(
            lambda: (
                len(pacs.asked("find")) == 4 and archive.health().metrics["associations_busy"] == 1
            )
        )
        pacs.resume()
        assert len(await other) == 1
        assert len(open_files()) < 20
        found = {i.layout.target.instance: await data_set(i) async for i in stalled.instances()}

    assert found == held(pacs)


async def test_an_association_closed_for_idleness_or_rejected_for_now_is_replaced(
    pacs, open_archive
):
    archive = await open_archive(size=0)
    await fetch_all(archive)
    pacs.drop_associations()
    pacs.rejections = [(2, 3, 1), (2, 3, 2)]

    assert await fetch_all(archive) == held(pacs)


async def test_the_listener_refuses_what_was_not_asked_for(pacs, open_archive):
    archive, stranger = await open_archive(retrieve="move"), instance(9, StudyInstanceUID="2.25.2")
    assert await push(pacs, instance(0, PatientName="Roe")) == 0x0124

    pacs.stall_after(instances=1)
    study = asyncio.create_task(fetch_all(archive))
    await until(pacs.stalled.is_set)
    assert await push(pacs, stranger) == 0x0124
    pacs.resume()

    assert await study == held(pacs)


async def test_the_listener_admits_only_the_named_senders(pacs, open_archive):
    await open_archive(retrieve="move", move_senders="192.0.2.0/24")

    with pytest.raises(Exception, match="hung up"):
        await push(pacs, instance(0))


async def test_a_stored_instance_replaces_what_was_cached(pacs, open_archive):
    archive = await open_archive()
    await fetch_all(archive)
    await fetch(archive, target(0))

    for part10 in (instance(0, syntax=IMPLICIT, PatientName="Roe"), instance(3)):
        assert (await archive.store(await upload(part10))).stored
        assert pacs.received[-1].data == Stored.parse(part10).data

    assert await fetch(archive, target(0)) == pacs.received[0].data
    assert await fetch_all(archive) == held(pacs)


async def test_a_retrieve_under_way_does_not_bring_back_what_a_store_replaced(pacs, open_archive):
    pacs.stall_after(instances=1)
    archive = await open_archive()
    study = asyncio.create_task(fetch_all(archive))
    await until(pacs.stalled.is_set)

    await archive.store(await upload(instance(2, PatientName="Roe")))
    pacs.resume()

    assert await study == held(pacs)
    assert await fetch(archive, target(2)) == pacs.received[0].data


async def test_a_refused_store_says_why(pacs, open_archive):
    archive, numbers = await open_archive(), itertools.count(3)

    async def status(**values):
        return (await archive.store(await upload(instance(next(numbers), **values)))).status

    pacs.refused_classes, pacs.refused_syntaxes = [uid.MRImageStorage], [RLE]
    assert await status(SOPClassUID=uid.MRImageStorage) == 0x0122
    assert await status(syntax=RLE, pixels=encapsulate([b"run"])) == 0xC122
    pacs.statuses["store"] = 0xA700
    assert await status() == 0xA700
