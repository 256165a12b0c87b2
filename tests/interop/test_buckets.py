"""A bucket in MinIO, and in rclone's server, which deviates from S3. rclone is the other client."""

import asyncio
import json
import secrets
from datetime import timedelta

import botocore.auth
import pytest
from aiohttp import ClientError

from gateway.archive.files.s3.doctor import BucketProbe
from gateway.archive.files.s3.upload import PART_BYTES
from gateway.config.s3 import S3
from gateway.timings import Timings
from tests.archive.files.s3.helpers import JPEG, count, native, skipped, tiles
from tests.support import s3_servers
from tests.support.gateway import AS_STORED, OCTETS
from tests.support.instances import STUDY, dataset, encapsulated, path_of, read, to_bytes

KEYS = ["a b/c+d.dcm", "a b/c d.dcm", "Müller/é/画像", "100%/a%20b%2Bc", "what#&=;~'"]
MIB = 1 << 20


@pytest.fixture(scope="module")
def minio():
    with s3_servers.minio() as server:
        yield server


@pytest.fixture(scope="module")
def rclone():
    with s3_servers.rclone_server() as server:
        yield server


@pytest.fixture(params=["minio", "rclone"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def prefix(aws):
    """A folder of the bucket that no other test uses."""
    return f"lake é+{secrets.token_hex(4)}"


@pytest.fixture
def fill(prefix, tmp_path):
    def fill(server, objects):
        for key, data in objects.items():
            (path := tmp_path / "objects" / key).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        server.rclone("copy", "--transfers", "8", tmp_path / "objects", f"bucket:{prefix}")
        return {"s3": server.settings(prefix=prefix)}

    return fill


async def findings(settings, *, writable=False):
    checks = BucketProbe(S3(**settings), Timings(bucket_retry=0.001), writable=writable).checks()
    return {c.name: c.detail async for c in checks if c.verdict in ("warning", "failed")}


async def test_objects_are_served_in_place_under_any_keys(server, fill, start):
    frames = tiles(300)
    slides = [to_bytes(encapsulated(frames, table=table)) for table in (True, False)]
    files = [*slides, *(native(1 << 18, seed) for seed in range(3))]

    gateway = await start(archive=fill(server, dict(zip(KEYS, files, strict=True))))

    assert await skipped(gateway) == {}
    assert (await gateway.get(f"/studies/{STUDY}", AS_STORED)).bodies == files
    for slide in slides:
        reply = await gateway.get(f"{path_of(slide)}/frames/300,2", JPEG)
        assert reply.bodies == [frames[299], frames[1]]
    reply = await gateway.get(f"{path_of(files[4])}/frames/4", OCTETS)
    assert reply.bodies == [read(files[4]).PixelData[3 << 16 :]]


async def test_a_listing_of_several_pages_is_whole(server, fill, start, monkeypatch):
    monkeypatch.setattr("gateway.archive.files.s3.listing.PAGE", 7)
    objects = {f"{n % 3} é+/{n}": to_bytes(dataset()) for n in range(40)}

    gateway = await start(archive=fill(server, objects))

    assert await count(gateway) == 40
    assert len((await gateway.get(f"/studies/{STUDY}/metadata")).json) == 40


async def test_a_replaced_object_is_never_served_as_the_old_one(server, fill, prefix, start):
    file = native(1 << 18)
    gateway = await start(archive=fill(server, {"a": file}))

    server.put(f"{prefix}/a", file[:-2] + b"!!")

    assert (await gateway.get(f"{path_of(file)}/frames/4", OCTETS)).status == 503
    assert (await gateway.get(f"{path_of(file)}/frames/4", OCTETS)).bodies[0].endswith(b"!!")


@pytest.mark.parametrize("change", ["replaced", "deleted"])
async def test_an_object_that_changes_in_mid_answer_breaks_the_connection(
    server, fill, prefix, start, change
):
    # MinIO makes a writer wait while an object is being read, so the next object is changed.
    first, file = native(24 * MIB), native(1 << 16)
    gateway = await start(archive=fill(server, {"first": first, "a": file}))

    async with gateway.open(f"/studies/{STUDY}", AS_STORED) as response:
        assert response.status == 200
        if change == "deleted":
            server.rclone("deletefile", f"bucket:{prefix}/a")
        else:
            server.put(f"{prefix}/a", file[:-2] + b"!!")

        with pytest.raises((ClientError, ConnectionError)):
            await response.read()


@pytest.mark.parametrize("size", [1 << 16, PART_BYTES + MIB], ids=["at once", "in parts"])
async def test_of_two_stores_under_one_uid_minio_keeps_one(minio, prefix, start, size):
    archive = {"s3": minio.settings(prefix=prefix), "writable": True}
    one, other = await start(archive=archive), await start(archive=archive)
    files = (file := native(size)), file[:-2] + b"!!"

    replies = await asyncio.gather(one.store(files[0]), other.store(files[1]))

    statuses = [reply.status for reply in replies]
    assert sorted(statuses) == [200, 409]
    assert minio.rclone("cat", f"bucket:{prefix}") == files[statuses.index(200)]


async def test_nothing_is_stored_into_rclone_which_would_overwrite(rclone, fill, prefix, start):
    gateway = await start(archive=fill(rclone, {"a": native(1 << 16)}) | {"writable": True})

    reply = await gateway.store(native(1 << 16))

    assert (reply.status, b"could replace an object" in reply.body) == (502, True)
    listed = json.loads(rclone.rclone("lsjson", "-R", "--files-only", f"bucket:{prefix}"))
    assert [each["Path"] for each in listed] == ["a"]


async def test_doctor_passes_minio_and_finds_what_rclone_ignores(minio, rclone, fill):
    objects = {"a": native(1 << 16)}

    assert await findings(fill(minio, objects)["s3"], writable=True) == {}
    assert (await findings(fill(rclone, objects)["s3"], writable=True)).keys() == {
        "if-match",
        "store",
    }


async def test_doctor_tells_minios_refusals_apart(aws, monkeypatch):
    async def refusal(**more):
        return (await findings(server.settings(**more))).get("list")

    with s3_servers.minio(region="eu-west-3") as server:
        assert "There is no object" in await refusal()
        assert "is in the region eu-west-3" in await refusal(region="us-west-2")
        assert "Check s3.bucket" in await refusal(bucket="absent")
        assert "s3:ListBucket" in await refusal(anonymous=True)
        with monkeypatch.context() as patch:
            late = botocore.auth.get_current_datetime() - timedelta(hours=1)
            patch.setattr(botocore.auth, "get_current_datetime", lambda: late)
            assert "clock differs" in await refusal()
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "another-fake-key")
        assert "secret key doesn't fit" in await refusal()
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "ANOTHERFAKEKEY")
        assert "doesn't know the access key" in await refusal()
