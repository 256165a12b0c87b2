"""What an HTTP client sees of a PACS that is slow, flooded, lost or large."""

import asyncio
import json
import urllib.request

import aiohttp
import psutil
import pytest

from tests.archive.pacs.helpers import data_sets, held, is_quiet, path
from tests.dimse.helpers import SERIES, STUDY, instance
from tests.support.gateway import AS_STORED, eventually, gateway_process
from tests.support.pacs import Relay, Stored

OCTETS = "application/octet-stream"
FRAME = 64 * 256
CINE = instance(3, rows=64, NumberOfFrames=512, pixels=bytes(range(256)) * 64 * 512)


@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_frame_1_leaves_before_a_third_of_the_instance_has_come(pacs, in_front, size):
    pacs.add(CINE)
    with Relay(pacs.port) as link:
        link.stall_after = len(CINE) // 3
        gateway = await in_front(size, port=link.port)

        first = await gateway.get(f"{path(3)}/frames/1")
        link.stall_after = None
        last = await gateway.get(f"{path(3)}/frames/512")

    assert first.bodies == last.bodies == [bytes(range(256)) * 64]
    assert "ETag" not in first.headers
    assert first.parts[0].headers["Content-Location"] == f"{gateway.url}{path(3)}/frames/1"


async def test_50_frames_at_once_from_a_pacs_that_allows_2_associations(pacs, in_front):
    for number in range(50):
        pacs.add(instance(number))
    pacs.max_associations = 2
    gateway = await in_front()

    replies = await asyncio.gather(*(gateway.get(f"{path(n)}/frames/1") for n in range(50)))

    assert [reply.bodies for reply in replies] == [[data[-4096:]] for data in held(pacs).values()]
    assert sorted(pacs.sent) == sorted(pacs.instances)


async def test_a_queue_that_stands_still_is_told_to_come_back(pacs, in_front, timings):
    timings.standstill = 0
    for number in range(3, 100):
        pacs.add(instance(number, rows=1))
    pacs.add(instance(999, StudyInstanceUID="2.25.2"))
    pacs.pace, pacs.counts, pacs.pending = 0.05, False, False  # So its retrieve can't be resumed.
    gateway = await in_front(max_associations=2, timeout=1)

    async with gateway.open(f"/studies/{STUDY}", AS_STORED):
        refused = await gateway.get("/studies/2.25.2")

    assert (refused.status, "Retry-After" in refused.headers) == (503, True)
    assert gateway.archive.health().problem is None


async def test_a_pacs_killed_in_mid_instance_breaks_the_answer_and_no_other(pacs, in_front):
    pacs.add(CINE)
    pacs.stall_after(size=100 * FRAME)
    gateway = await in_front()

    async with gateway.open(path(3), AS_STORED) as response:
        await response.content.readexactly(10 * FRAME)
        await eventually(pacs.stalled.is_set)  # Else the stall would be left for the retry.
        pacs.stop()
        with pytest.raises(aiohttp.ClientError):
            await response.read()
    await eventually(lambda: is_quiet(gateway.archive))
    assert (await gateway.get(path(3))).status == 503

    pacs.start()
    assert data_sets(await gateway.get(path(3), AS_STORED)).items() <= held(pacs).items()


@pytest.mark.parametrize("resource", ["", "/metadata", "?accept=application/zip"])
async def test_a_study_that_fails_halfway_never_looks_whole(pacs, in_front, resource):
    pacs.counts, pacs.counter_values, pacs.failing = False, 0, [f"{SERIES}.2"]
    gateway = await in_front()

    for _ in range(2):
        try:
            assert (await gateway.get(f"/studies/{STUDY}{resource}")).status == 502
        except aiohttp.ClientError:
            continue

    pacs.failing = []
    assert data_sets(await gateway.get(f"/studies/{STUDY}", AS_STORED)) == held(pacs)


@pytest.mark.slow
def test_a_gateway_killed_while_caching_starts_clean(pacs, tmp_path, files):
    def read(url):
        with urllib.request.urlopen(urllib.request.Request(url, headers={"Accept": OCTETS})) as r:
            return r.read()

    pacs.add(CINE)
    pacs.stall_after(size=100 * FRAME)
    with gateway_process(tmp_path, "serve", pacs.url, "--port", 0) as gateway:
        read(f"{gateway.url}{path(3)}/frames/1")
        assert pacs.stalled.wait(30)
        [torn] = files()
        gateway.popen.kill()

    with gateway_process(tmp_path, "serve", pacs.url, "--port", 0) as gateway:
        assert read(f"{gateway.url}{path(3)}/frames/512") == bytes(range(256)) * 64
    assert torn not in files()


@pytest.mark.slow
def test_memory_and_descriptors_do_not_grow_with_a_study(pacs, tmp_path):
    count, model = 1000, Stored.parse(instance(99999, rows=1))
    pacs.instances.clear()
    pacs.pending = False
    for number in range(10000, 10000 + count):
        uid = f"{SERIES}.{number}"
        data = model.data.replace(model.uid.encode(), uid.encode())
        pacs.instances[uid] = Stored(model.header, model.sop_class, uid, model.syntax, data)

    with gateway_process(tmp_path, "serve", pacs.url, "--port", 0) as gateway:
        process = psutil.Process(gateway.popen.pid)
        memory, descriptors = process.memory_info().rss, process.num_fds()
        with urllib.request.urlopen(f"{gateway.url}/studies/{STUDY}/metadata") as response:
            assert len(json.load(response)) == count

        assert process.memory_info().rss - memory < 10 << 20
        assert process.num_fds() - descriptors < 20
