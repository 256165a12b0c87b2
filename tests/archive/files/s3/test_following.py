"""With default settings, answers follow what other programs do to a bucket, at a bounded cost."""

import asyncio

import pytest

from gateway.archive.files.s3 import directories
from tests.archive.files.s3.helpers import count, key
from tests.archive.files.test_rejections import note
from tests.support.gateway import eventually
from tests.support.instances import STUDY, dataset, image, path_of, to_bytes


@pytest.fixture
def quickly(timings):
    timings.bucket_rescan, timings.index_lag = 0.05, 1


@pytest.mark.parametrize(
    ("held", "added"),
    [("", ""), ("in/", "in/"), ("patient/study/ct/", "patient/study/pet/")],
)
async def test_objects_that_arrive_beside_a_study_are_retrieved_at_once(
    new_bucket, start, timings, held, added
):
    bucket, timings.bucket_rescan = await new_bucket(), 600
    bucket.objects = {f"{held}{number}": to_bytes(dataset()) for number in range(3)}
    bucket.objects["other/1"] = to_bytes(dataset(StudyInstanceUID="9"))
    gateway = await start(archive={"s3": bucket.settings()})

    bucket.objects |= {f"{added}{number}": to_bytes(dataset()) for number in range(3, 6)}

    assert len((await gateway.get(f"/studies/{STUDY}")).bodies) == 6


async def test_a_retrieve_does_not_list_a_directory_of_many_other_objects(
    serve_bucket, monkeypatch, timings
):
    monkeypatch.setattr(directories, "_OTHER_OBJECTS", 5)
    timings.bucket_rescan = 600
    gateway = await serve_bucket(dataset(), *(dataset(StudyInstanceUID="9") for _ in range(20)))
    gateway.bucket.page = 2
    gateway.bucket.asked.clear()

    assert (await gateway.get(f"/studies/{STUDY}/metadata")).status == 200

    assert len(gateway.bucket.asked) == 3


@pytest.mark.parametrize("first", ["search", "frame", "new study"])
async def test_after_a_pause_the_first_answer_has_every_change(serve_bucket, quickly, first):
    wrong, new = image(b"abcd"), dataset(StudyInstanceUID="9", PatientID="NEW")
    gateway = await serve_bucket(wrong, changed := dataset(), dataset(StudyInstanceUID="8"))
    assert (await gateway.get(f"{path_of(wrong)}/frames/1")).status == 200
    await asyncio.sleep(0.1)
    changed.PatientID, objects = "CHANGED", gateway.bucket.objects
    objects |= {"far/1": to_bytes(note(wrong)), "far/2": to_bytes(new), key(1): to_bytes(changed)}
    del objects[key(2)]
    gateway.bucket.asked.clear()

    await asyncio.sleep(1.1)

    assert gateway.bucket.asked == []
    if first == "search":
        found = (await gateway.get("/instances")).json
        assert sorted(each["00100020"]["Value"] for each in found) == [["CHANGED"], ["NEW"]]
    elif first == "frame":
        assert (await gateway.get(f"{path_of(wrong)}/frames/1")).status == 404
    else:
        assert (await gateway.get("/studies/9")).status == 200


async def test_many_requests_share_few_listings_and_retries(new_bucket, start, quickly):
    bucket = await new_bucket()
    bucket.objects = {"a": to_bytes(ds := image(b"abcd"))} | {f"{n}": b"cold" for n in range(20)}
    bucket.archived = set(bucket.objects) - {"a"}
    gateway = await start(archive={"s3": bucket.settings()})
    bucket.asked.clear()
    started = (clock := asyncio.get_running_loop().time)()

    while clock() < started + 1.2:
        assert (await gateway.get(f"{path_of(ds)}/frames/1")).status == 200

    assert 1 <= len(bucket.requests("list")) <= 2 * (clock() - started) + 1
    assert sum(asked.key != "a" for asked in bucket.requests("get")) <= len(bucket.archived)


async def test_a_large_bucket_is_listed_rarely_but_also_while_idle(new_bucket, start, monkeypatch):
    bucket = await new_bucket()
    bucket.page, bucket.objects = (
        1,
        {f"{n}/a": to_bytes(dataset(StudyInstanceUID=f"{n}")) for n in range(1, 41)},
    )
    gateway = await start(archive={"s3": bucket.settings()})
    bucket.objects["new"] = to_bytes(dataset())
    assert await count(gateway) == 40

    later = "gateway.archive.files.s3.scheduler.monotonic"
    monkeypatch.setattr(later, lambda: asyncio.get_running_loop().time() + 400)
    gateway.archive._scheduler.wake()  # Its timer is on the real clock.

    await eventually(lambda: gateway.archive.health().totals.studies == 41)


async def test_a_bucket_that_cannot_be_listed_serves_no_frame_from_an_old_index(
    serve_bucket, quickly
):
    gateway = await serve_bucket(ds := image(b"abcd"))

    gateway.bucket.denied = {"list"}

    async def is_refused():
        return (await gateway.get(f"{path_of(ds)}/frames/1")).status == 503

    await eventually(is_refused)
