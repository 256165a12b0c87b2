"""Stores into a bucket: whole, once, and never over another object."""

import asyncio

import pytest
from aiohttp import web

from gateway.archive.files.s3 import upload
from tests.archive.files.s3.helpers import native
from tests.support.gateway import AS_STORED
from tests.support.instances import SERIES, STUDY, path_of, read


@pytest.fixture(params=["put", "complete"])
def operation(request, monkeypatch):
    """The request that makes an upload appear: a single PUT, or the end of one in parts."""
    if request.param == "complete":
        monkeypatch.setattr(upload, "PART_BYTES", 50_000)
    return request.param


def key_of(file):
    return f"{STUDY}/{SERIES}/{read(file).SOPInstanceUID}.dcm"


def twin_of(file):
    return file[:-2] + b"!!"


async def test_a_store_leaves_one_object_which_every_replica_serves_at_once(
    serve_bucket, start, operation
):
    gateway = await serve_bucket(writable=True, s3={"prefix": "in é"})
    replica = await start(archive=gateway.settings.archive)
    file = native(1 << 17)

    assert (await gateway.store(file)).status == 200

    assert gateway.bucket.objects == {f"in é/{key_of(file)}": file}
    assert gateway.bucket.requests(operation)[-1].key.endswith(".dcm")
    for path in (path_of(file), f"/studies/{STUDY}"):
        assert (await replica.get(path, AS_STORED)).bodies == [file]


async def test_of_two_replicas_that_store_under_one_uid_one_wins(serve_bucket, start, operation):
    one = await serve_bucket(writable=True)
    other = await start(archive=one.settings.archive)
    files = (file := native(1 << 17)), twin_of(file)

    replies = await asyncio.gather(one.store(files[0]), other.store(files[1]))

    statuses = [reply.status for reply in replies]
    assert sorted(statuses) == [200, 409]
    assert one.bucket.objects == {key_of(file): files[statuses.index(200)]}
    assert one.bucket.uploads == {}


async def test_an_instance_that_is_there_under_another_key_is_not_stored_again(serve_bucket):
    gateway = await serve_bucket(file := native(1 << 16), writable=True)

    assert (await gateway.store(file)).status == 200
    assert (await gateway.store(twin_of(file))).status == 409
    assert list(gateway.bucket.objects.values()) == [file]


async def test_nothing_is_stored_into_a_server_that_would_overwrite(serve_bucket, operation):
    gateway = await serve_bucket(writable=True)
    gateway.bucket.ignored = {"If-None-Match" + " on complete" * (operation == "complete")}

    reply = await gateway.store(native(1 << 17))

    assert reply.status >= 500
    assert b"could replace an object" in reply.body
    assert gateway.bucket.objects == {}


def failure_inside_200(_):
    return web.Response(text="\n \n<Error><Code>InternalError</Code></Error>")


@pytest.mark.parametrize(
    "fault", [(409, "ConditionalRequestConflict"), (503, "SlowDown"), "answer lost"], ids=str
)
async def test_a_passing_fault_of_a_store_is_retried(serve_bucket, operation, fault):
    gateway = await serve_bucket(writable=True)
    assert (await gateway.store(native(1 << 17))).status == 200
    gateway.bucket.fail(operation, fault)
    file = native(1 << 17)

    assert (await gateway.store(file)).status == 200

    assert not gateway.bucket.faults[operation]
    assert (gateway.bucket.objects[key_of(file)], gateway.bucket.uploads) == (file, {})


@pytest.mark.parametrize("operation", ["complete"], indirect=True)
@pytest.mark.parametrize(("times", "status"), [(1, 200), (99, 503)])
async def test_an_upload_that_fails_inside_a_200_is_not_taken_for_stored(
    serve_bucket, operation, times, status
):
    gateway = await serve_bucket(writable=True)
    assert (await gateway.store(native(1 << 17))).status == 200
    gateway.bucket.fail(operation, *[failure_inside_200] * times)
    file = native(1 << 17)

    assert (await gateway.store(file)).status == status

    assert (key_of(file) in gateway.bucket.objects) == (status == 200)
    assert gateway.bucket.uploads == {}


async def test_a_store_without_the_right_names_it_and_reading_goes_on(serve_bucket):
    gateway = await serve_bucket(file := native(1 << 16), writable=True)
    gateway.bucket.denied = {"put"}

    reply = await gateway.store(native(1 << 16))

    assert (reply.status, b"s3:PutObject" in reply.body) == (503, True)
    assert (await gateway.get(f"/studies/{STUDY}", AS_STORED)).bodies == [file]


async def test_storing_needs_no_right_to_delete(serve_bucket):
    gateway = await serve_bucket(writable=True, s3={"rescan": "0.05s"})
    gateway.bucket.denied = {"delete"}

    assert (await gateway.store(native(1 << 16))).status == 200

    await gateway.archive.scan()
    assert gateway.archive.health().metrics["index_skipped_files"] == 0
