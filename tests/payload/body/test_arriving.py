"""Answers from an instance that is still arriving from a PACS."""

import asyncio

import pytest
from pydicom import uid

from tests.support.gateway import eventually
from tests.support.instances import noise, path_of


def mammogram(rows=2048, **attributes):
    """Return an instance whose picture takes all the large frames' memory of a 16 MiB budget."""
    _, ds = noise(rows=rows, columns=2048, bits=8)
    ds.update(attributes)
    return ds


@pytest.mark.parametrize(
    "syntax", [uid.ExplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian], ids=lambda s: s.name
)
async def test_a_frame_takes_no_memory_until_it_has_arrived(serve_pacs, timings, syntax):
    cached, cold = mammogram(rows=1024), mammogram(SeriesInstanceUID="1.2.3.2")
    cold.file_meta.TransferSyntaxUID = syntax
    gateway = await serve_pacs(cached, cold, server={"memory": "16MiB"})
    assert (await gateway.get(f"{path_of(cached)}/metadata")).status == 200
    timings.memory_wait = 1
    gateway.pacs.stall_after(size=3_000_000)

    stalled = asyncio.create_task(gateway.get(f"{path_of(cold)}/rendered"))
    await eventually(gateway.pacs.stalled.is_set)
    # This needs no budget, and is answered once the stalled request has its instance too.
    head = await gateway.get(f"{path_of(cold)}/frames/1", method="HEAD")
    picture = await gateway.get(f"{path_of(cached)}/rendered")
    was_waiting = not stalled.done()
    gateway.pacs.resume()

    assert was_waiting
    assert (head.status, picture.status, (await stalled).status) == (200, 200, 200)


@pytest.mark.parametrize("resource", ["", "/frames/1", "/rendered", "/thumbnail", "/pixeldata"])
async def test_an_instance_that_becomes_whole_in_mid_request_keeps_etags_true(serve_pacs, resource):
    ds = mammogram()
    gateway, path = await serve_pacs(ds), path_of(ds) + resource
    gateway.pacs.stall_after(size=3_000_000)

    early = asyncio.create_task(gateway.get(path))
    await eventually(gateway.pacs.stalled.is_set)
    assert (await gateway.get(f"{path_of(ds)}/frames/1", method="HEAD")).status == 200
    gateway.pacs.resume()
    first = await early
    await gateway.get(f"{path_of(ds)}/metadata")  # This waits until the instance is whole.
    second = await gateway.get(path)

    assert (first.status, second.status) == (200, 200)
    if "ETag" in first.headers:
        assert (first.headers["ETag"], first.body) == (second.headers["ETag"], second.body)
    elif resource in ("/rendered", "/thumbnail"):
        assert first.body == second.body
    else:
        assert first.bodies == second.bodies
    assert "ETag" in second.headers
