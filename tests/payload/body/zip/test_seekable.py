"""A ZIP of DICOM files has a length, and any range of it is the same on every replica."""

import asyncio
import os
import random
import zipfile
from io import BytesIO
from itertools import pairwise

import pytest
from pydicom import uid

from gateway.payload.body.zip.records import BLOCK
from tests.support.gateway import eventually
from tests.support.instances import dataset, example, image, noise, read, rle, to_bytes
from tests.support.union import bucket, folder, pacs

STUDY, ZIP = "/studies/1.2.3", "application/zip"
AS_STORED = f"{ZIP}; transfer-syntax=*"


def of_size(size):
    """A file of exactly this size."""
    ds = image(b"\0\0")
    ds.PixelData = random.Random(size).randbytes(size - len(to_bytes(ds)) + 2)
    return to_bytes(ds)


def in_study(name):
    ds = read(example(name))
    ds.StudyInstanceUID, ds.SOPInstanceUID = "1.2.3", dataset().SOPInstanceUID
    ds.PatientID, ds.PatientName = dataset().PatientID, dataset().PatientName
    ds.save_as(file := BytesIO())
    return file.getvalue()


def without_file_meta(ds):
    del ds.file_meta
    ds.save_as(file := BytesIO(), implicit_vr=False, little_endian=True)
    return file.getvalue()


FILES = [
    to_bytes(dataset()),
    *(of_size(size) for size in (BLOCK - 2, BLOCK, BLOCK + 2, 2 * BLOCK, 20 * BLOCK + 6)),
    b"MZ" + to_bytes(dataset())[2:],
    without_file_meta(dataset()),
    to_bytes(image(bytes(range(256)) * 400, syntax=uid.ImplicitVRLittleEndian)),
    *map(
        in_study, ["MR_small_bigendian.dcm", "image_dfl.dcm", "rtplan.dcm", "SC_rgb_jpeg_dcmtk.dcm"]
    ),
]


@pytest.fixture(params=["folder", "bucket", "union"])
async def replicas(request, start, serve_folder, serve_bucket, serve_members):
    """A gateway of `FILES`, and a function that starts another over the same archive."""
    if request.param == "folder":
        gateway = await serve_folder(*FILES)
        return gateway, lambda: start(archive={"folder": gateway.folder})
    if request.param == "bucket":
        gateway = await serve_bucket(*FILES)
        return gateway, lambda: start(archive={"s3": gateway.bucket.settings()})
    gateway = await serve_members({"a": folder(*FILES[:6]), "b": bucket(*FILES[4:])})
    members = {"a": {"folder": gateway.peers["a"]}, "b": {"s3": gateway.peers["b"].settings()}}
    return gateway, lambda: start(archives=members)


def files_of(body):
    with zipfile.ZipFile(BytesIO(body)) as archive:
        return [archive.read(name) for name in archive.namelist()]


async def get_range(gateway, accept, start, stop, etag):
    headers = {"Range": f"bytes={start}-{stop - 1}", "If-Range": etag}
    reply = await gateway.get(STUDY, accept, headers=headers)
    assert reply.status == 206
    assert reply.headers["Content-Range"].startswith(f"bytes {start}-{stop - 1}/")
    return reply.body


@pytest.mark.parametrize("accept", [ZIP, AS_STORED])
async def test_it_has_its_length_and_the_files_of_a_multipart(replicas, accept):
    gateway, _ = replicas
    parts = await gateway.get(
        STUDY, accept.replace(ZIP, 'multipart/related; type="application/dicom"')
    )

    head, reply = await gateway.get(STUDY, accept, method="HEAD"), await gateway.get(STUDY, accept)

    assert head.headers["Content-Length"] == reply.headers["Content-Length"] == str(len(reply.body))
    assert reply.headers["Accept-Ranges"] == "bytes"
    inert = [b"\0\0" + body[2:] if body[:2] == b"MZ" else body for body in parts.bodies]
    assert (len(inert), files_of(reply.body)) == (len(FILES), inert)


@pytest.mark.parametrize("accept", [ZIP, AS_STORED])
async def test_any_range_from_another_replica_is_that_of_the_whole(replicas, accept, monkeypatch):
    gateway, another = replicas
    whole = await gateway.get(STUDY, accept)
    body, etag, rng = whole.body, whole.headers["ETag"], random.Random(0)
    with zipfile.ZipFile(BytesIO(body)) as archive:
        edges = [*(entry.header_offset for entry in archive.infolist()), archive.start_dir]
    near = [edge + shift for edge in edges for shift in (-22, -17, -16, -1, 0, 1, 50, 51, 55, 57)]
    places = sorted({0, len(body), len(body) - 1, *(at for at in near if at > 0)})
    replica = await another()

    for remembers in (False, True):
        with monkeypatch.context() as patch:
            if not remembers:
                patch.setattr("gateway.payload.body.zip.index.ZipIndexCache.keep", lambda *_: None)
            for _ in range(12):
                start, stop = sorted(rng.sample([*places, *rng.sample(range(len(body)), 40)], 2))
                stop = rng.choice([stop, stop, min(start + 20, len(body)), len(body)])
                got = await get_range(replica, accept, start, stop, etag)
                assert got == body[start:stop], (start, stop)


async def test_a_download_in_segments_makes_the_whole(replicas):
    gateway, another = replicas
    whole, replica = await gateway.get(STUDY, ZIP), await another()
    cuts = [*range(0, len(whole.body), 100_003), len(whole.body)]
    spans = list(pairwise(cuts))

    got = await asyncio.gather(
        *(get_range(replica, ZIP, *span, whole.headers["ETag"]) for span in reversed(spans))
    )

    assert b"".join(reversed(got)) == whole.body


async def test_a_changed_study_starts_the_download_again(serve_folder):
    gateway = await serve_folder(dataset(), writable=True)
    old = await gateway.get(STUDY, ZIP)
    await gateway.store(to_bytes(dataset()))
    headers = {"Range": "bytes=100-", "If-Range": old.headers["ETag"]}

    reply = await gateway.get(STUDY, ZIP, headers=headers)

    assert (reply.status, len(files_of(reply.body))) == (200, 2)


async def test_a_file_rewritten_under_the_same_times_gets_a_new_checksum(serve_folder):
    gateway = await serve_folder(ds := image(b"aaaa"))
    await gateway.get(STUDY, ZIP)
    [path], ds.PixelData = gateway.folder.iterdir(), b"bbbb"
    before = path.stat()
    path.write_bytes(to_bytes(ds))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    async def whole():
        reply = await gateway.get(STUDY, ZIP)
        return reply.status == 200 and reply.body

    assert files_of(await eventually(whole)) == [to_bytes(ds)]


async def test_a_range_past_the_end_is_416(serve_folder):
    gateway = await serve_folder(dataset())
    length = len((await gateway.get(STUDY, ZIP)).body)

    reply = await gateway.get(STUDY, ZIP, headers={"Range": f"bytes={length}-"})

    assert (reply.status, reply.headers["Content-Range"]) == (416, f"bytes */{length}")


@pytest.mark.parametrize("accept", [ZIP, f'{ZIP}; type="application/dicom+json"'])
async def test_one_that_needs_a_codec_has_no_ranges_but_equal_bytes(serve_folder, start, accept):
    gateway = await serve_folder(dataset(), rle(noise()[1]))
    replica = await start(archive={"folder": gateway.folder})

    first = await gateway.get(STUDY, accept)
    second = await replica.get(STUDY, accept, headers={"Range": "bytes=10-"})

    assert (second.status, "Accept-Ranges" in second.headers) == (200, False)
    assert (first.headers["ETag"], first.body) == (second.headers["ETag"], second.body)
    assert "Accept-Ranges" in (await gateway.get(STUDY, AS_STORED)).headers


async def test_a_bucket_is_read_once_for_a_zip_and_not_again_for_its_end(serve_bucket):
    gateway = await serve_bucket(*(of_size(size) for size in (1000, 100_000, 3_000_000)))
    peer = gateway.bucket
    peer.asked.clear()

    await gateway.get(STUDY, ZIP, method="HEAD")
    assert peer.requests("get") == []
    whole = await gateway.get(STUDY, ZIP)
    assert sum(asked.sent for asked in peer.requests("get")) == 3_101_000
    assert len(peer.requests("get")) <= 4
    peer.asked.clear()
    end = await gateway.get(STUDY, ZIP, headers={"Range": "bytes=-1000"})

    assert end.body == whole.body[-1000:]
    assert sum(asked.sent for asked in peer.requests("get")) <= BLOCK


async def test_a_study_that_a_pacs_has_a_share_in_has_no_ranges(serve_members):
    gateway = await serve_members({"a": folder(dataset()), "b": pacs(dataset())})

    reply = await gateway.get(STUDY, ZIP, headers={"Range": "bytes=10-"})

    assert (reply.status, len(files_of(reply.body))) == (200, 2)
    assert "Accept-Ranges" not in reply.headers
