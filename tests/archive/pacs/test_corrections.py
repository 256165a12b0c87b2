"""The cache follows what a hospital corrects in its PACS, and costs the PACS little for that."""

import asyncio
import time

import aiohttp
import pytest

from gateway.archive.contract import SeveralPatients
from gateway.dicom import status
from gateway.dicom.describe.layout import Target
from gateway.dicom.query import Level
from gateway.errors import NotFound
from tests.archive.pacs.helpers import fetch, fetch_all, held, search, target, upload
from tests.dimse.helpers import SERIES, STUDY, instance, until
from tests.support.gateway import AS_STORED

OTHER = {"PatientID": "P2", "PatientName": "Roe^Rick", "SeriesInstanceUID": "2.25.1.2"}


@pytest.fixture
def expire(timings):
    """Lets the time pass for which a C-FIND vouches."""

    async def expire():
        timings.confirmation = 0.05
        await asyncio.sleep(0.06)

    return expire


def correct(pacs, **values):
    for number in range(3):
        pacs.add(instance(number, **values))


@pytest.mark.parametrize(
    "values",
    [
        {"PatientName": "Smith^Jane"},
        {"PatientID": "P9"},
        {"AccessionNumber": "A2"},
        {"PatientSex": "F"},
    ],
    ids=lambda values: next(iter(values)),
)
async def test_a_correction_shows_in_instances_and_studies(pacs, open_archive, expire, values):
    archive = await open_archive()
    await fetch_all(archive)
    await fetch(archive, target(0))

    correct(pacs, **values)
    await expire()

    assert await fetch(archive, target(0)) == pacs.instances[f"{SERIES}.0"].data
    assert await fetch_all(archive) == held(pacs)


async def test_a_correction_shows_after_a_restart_and_nothing_else_is_fetched_again(pacs, running):
    async with running() as archive:
        await fetch_all(archive)
    async with running() as archive:
        await fetch(archive, target(0))
    assert len(pacs.sent) == 3

    correct(pacs, PatientName="Smith^Jane")
    async with running() as archive:
        assert await fetch(archive, target(0)) == pacs.instances[f"{SERIES}.0"].data


@pytest.mark.parametrize("counts", [True, False], ids=["counted", "uncounted"])
@pytest.mark.parametrize("removed", [[1], [0, 1, 2]], ids=["image", "study"])
async def test_a_deleted_image_is_gone(pacs, open_archive, expire, counts, removed):
    pacs.counts, archive = counts, await open_archive()
    await fetch_all(archive)
    await fetch(archive, target(1))

    for number in removed:
        pacs.remove(f"{SERIES}.{number}")
    await expire()

    with pytest.raises(NotFound):
        await fetch(archive, target(1))


async def test_what_a_retrieve_sends_after_a_correction_is_not_served_later(pacs, open_archive):
    archive = await open_archive()
    pacs.stall_after(instances=1)
    slow = asyncio.create_task(fetch_all(archive))
    await until(pacs.stalled.is_set)

    correct(pacs, PatientName="Smith^Jane")
    await archive.patients(STUDY)
    pacs.resume()
    await slow

    assert await fetch(archive, target(2)) == pacs.instances[f"{SERIES}.2"].data
    assert await fetch_all(archive) == held(pacs)


async def test_a_warm_frame_does_not_wait_for_the_check(pacs, open_archive, timings):
    timings.confirmation, archive = 1.8, await open_archive()
    await fetch_all(archive)
    await archive.patients(STUDY)
    before, began = len(pacs.asked("find")), time.monotonic()
    await asyncio.sleep(1)
    pacs.hook = lambda _: pacs.resumed.wait(5)

    for _ in range(50):
        await fetch(archive, target(0))
    is_in_time = time.monotonic() - began < timings.confirmation
    await until(lambda: len(pacs.asked("find")) > before)
    pacs.resume()

    assert is_in_time
    assert (len(pacs.asked("find")) - before, len(pacs.sent)) == (1, 3)


async def test_the_cache_serves_while_the_pacs_is_down(pacs, open_archive, expire):
    archive, expected = await open_archive(), held(pacs)
    await fetch_all(archive)

    pacs.stop()
    await expire()

    assert await fetch(archive, target(0)) == expected[f"{SERIES}.0"]


async def test_a_study_that_is_filed_under_two_patients_is_served_by_series(pacs, open_archive):
    pacs.studies_by_patient = True
    pacs.add(instance(3, **OTHER))
    archive = await open_archive()

    with pytest.raises(SeveralPatients):
        await fetch_all(archive)

    assert not pacs.sent
    assert len(await fetch_all(archive, Target(STUDY, SERIES))) == 3
    assert len((await search(archive, Level.STUDY))[0]) == 2
    for patient, series in (("P1", SERIES), ("P2", "2.25.1.2")):
        [found], _ = await search(archive, Level.SERIES, PatientID=patient)
        assert found["0020000E"]["Value"] == [series]


async def test_a_second_patient_is_found_in_the_series_of_a_study_with_one_match(
    pacs, open_archive
):
    pacs.add(instance(3, **OTHER))
    archive = await open_archive()

    with pytest.raises(SeveralPatients):
        await fetch_all(archive)

    assert not pacs.sent
    assert {patient.id for patient in await archive.patients(STUDY)} == {"P1", "P2"}


async def test_a_second_patient_that_shows_late_resets_the_answer_and_then_is_409(
    pacs, in_front, timings
):
    timings.confirmation = 0.5
    pacs.add(instance(0, rows=8192))
    pacs.add(instance(3, PatientID="P2"))
    gateway = await in_front()

    with pytest.raises(aiohttp.ClientError):
        await gateway.get(f"/studies/{STUDY}", AS_STORED)
    again = await gateway.get(f"/studies/{STUDY}", AS_STORED)
    pacs.add(instance(3))
    await asyncio.sleep(0.5)

    assert (again.status, again.json["reason"]) == (409, "several-patients")
    assert len((await gateway.get(f"/studies/{STUDY}", AS_STORED)).parts) == 4


async def test_an_upload_of_another_patient_is_refused(pacs, in_front):
    reply = await (await in_front(writable=True)).store(instance(3, **OTHER))

    assert (reply.status, pacs.received) == (409, [])


@pytest.mark.parametrize("strict", [False, True], ids=["asked", "from the cache"])
async def test_an_upload_cannot_replace_an_instance_of_another_study(pacs, open_archive, strict):
    pacs.strict_hierarchy, archive = strict, await open_archive()
    if strict:
        await fetch_all(archive)
    moved = await upload(instance(0, StudyInstanceUID="2.25.7", SeriesInstanceUID="2.25.7.1"))

    result = await archive.store(moved)

    assert (result.status, pacs.received) == (status.DUPLICATE_SOP_INSTANCE, [])


@pytest.mark.parametrize("is_deleted", [False, True], ids=["still held", "deleted"])
@pytest.mark.parametrize("refusal", [0x0000, 0xA900], ids=["finds nothing", "refuses"])
async def test_a_hierarchical_pacs_is_asked_where_the_cache_saw_an_upload_s_uid(
    pacs, open_archive, refusal, is_deleted
):
    def hierarchical(request):
        is_open = request.verb == "find" and not request.identifier.StudyInstanceUID
        pacs.statuses = {"find": refusal} if is_open else {}

    archive = await open_archive()
    await fetch_all(archive)
    pacs.hook = hierarchical
    if is_deleted:
        pacs.remove(f"{SERIES}.0")
    moved = await upload(instance(0, StudyInstanceUID="2.25.7", SeriesInstanceUID="2.25.7.1"))

    assert ((await archive.store(moved)).stored, len(pacs.received)) == (is_deleted, is_deleted)


async def test_a_forbidden_c_get_gives_way_to_c_move(pacs, open_archive):
    pacs.aborts_get = True
    archive = await open_archive(move_port=pacs.destinations["GATEWAY"], size=0)

    assert await fetch_all(archive) == held(pacs)
    tries = len(pacs.asked("get"))
    assert await fetch_all(archive) == held(pacs)
    assert len(pacs.asked("get")) == tries
