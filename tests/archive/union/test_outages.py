"""What a union answers while one of its archives is down."""

import threading

import pytest
from aiohttp import ClientConnectionError, ClientPayloadError

from tests.support.gateway import AS_STORED, OCTETS, eventually
from tests.support.instances import STUDY, dataset, image, path_of, to_bytes
from tests.support.union import KINDS, folder, pacs, take_down, warnings_of

STUDY_PATH = f"/studies/{STUDY}"


async def status_becomes(gateway, path, status):
    async def has_it():
        return (await gateway.get(path)).status == status

    await eventually(has_it)


@pytest.mark.parametrize("kind", KINDS)
async def test_nothing_is_short_or_absent_while_a_required_archive_is_down(serve_members, kind):
    near, far = image(b"1111"), image(b"2222")
    gateway = await serve_members({"notes": folder(near, writable=True), "main": KINDS[kind](far)})
    bring_back = await take_down(gateway, "main")

    for path in (
        STUDY_PATH,
        f"{STUDY_PATH}/metadata",
        path_of(near, "series"),
        path_of(far),
        f"{path_of(far)}/frames/1",
        "/studies/1.2.404",
        "/studies/1.2.404/thumbnail",
        "/studies",
        "/instances",
    ):
        reply = await gateway.get(path)
        assert (reply.status, "Retry-After" in reply.headers) == (503, True), path
    assert (await gateway.get(STUDY_PATH)).detail.startswith("Archive main: ")
    assert (await gateway.get(f"{path_of(near)}/frames/1", OCTETS)).bodies == [b"1111"]
    assert (await gateway.store(to_bytes(dataset()))).status == 503
    assert not list(gateway.peers["notes"].rglob("*/*.dcm"))

    bring_back()

    await status_becomes(gateway, STUDY_PATH, 200)
    assert (await gateway.get(STUDY_PATH, OCTETS)).bodies == [b"1111", b"2222"]


@pytest.mark.parametrize("kind", KINDS)
async def test_the_rest_is_served_with_a_warning_if_it_is_not_required(serve_members, kind):
    near, far = image(b"1111"), image(b"2222")
    gateway = await serve_members(
        {"old": KINDS[kind](far, required=False), "main": folder(near, writable=True)}
    )
    bring_back = await take_down(gateway, "old")

    for path in (STUDY_PATH, f"{STUDY_PATH}/metadata", f"{STUDY_PATH}/metadata", "/studies"):
        reply = await gateway.get(path)
        assert (reply.status, "Archive old: " in warnings_of(reply)) == (200, True), path
    assert (await gateway.get(STUDY_PATH, OCTETS)).bodies == [b"1111"]
    assert (await gateway.get(f"{path_of(near)}/frames/1", OCTETS)).bodies == [b"1111"]
    for path in (path_of(far), "/studies/1.2.404"):
        assert (await gateway.get(path)).status == 503
    ready = await gateway.get(f"{gateway.root}/readyz")
    assert (ready.status, bool(ready.json["archives"]["old"]["problem"])) == (200, True)
    short = await gateway.get(f"{STUDY_PATH}/metadata")

    bring_back()

    await status_becomes(gateway, "/studies/1.2.404", 404)
    whole = await gateway.get(
        f"{STUDY_PATH}/metadata", headers={"If-None-Match": short.headers.get("ETag", '"none"')}
    )
    assert (len(whole.json), warnings_of(whole)) == (2, "")


async def test_a_later_copy_does_not_stand_in_for_a_required_archives(serve_members):
    instance = image(b"1111")
    gateway = await serve_members({"main": pacs(instance), "old": folder(instance)})
    await take_down(gateway, "main")

    assert (await gateway.get(f"{path_of(instance)}/frames/1")).status == 503


async def test_a_new_instance_of_an_earlier_archive_is_served_while_a_later_is_down(serve_members):
    old, new = image(b"1111"), image(b"2222")
    gateway = await serve_members({"main": pacs(), "old": pacs(old)})
    await gateway.get(f"{path_of(old)}/frames/1")  # The union notes that `main` lacks the series.
    gateway.peers["main"].add(to_bytes(new))
    await take_down(gateway, "old")

    assert (await gateway.get(f"{path_of(new)}/frames/1", OCTETS)).bodies == [b"2222"]


async def test_frames_of_an_earlier_archive_do_not_each_wait_for_a_frozen_pacs(
    serve_members, request
):
    near = image(b"1111")
    gateway = await serve_members({"a": folder(near), "b": pacs(required=False)})
    awake = threading.Event()
    request.addfinalizer(awake.set)
    gateway.peers["b"].hook = lambda _: awake.wait()

    for _ in range(3):
        assert (await gateway.get(f"{path_of(near)}/frames/1", OCTETS)).bodies == [b"1111"]

    assert (
        len([f for f in gateway.peers["b"].asked("find") if "PROBE" not in str(f.identifier)]) <= 1
    )


async def test_a_search_fails_when_every_archive_is_down(serve_members):
    gateway = await serve_members({"a": pacs(required=False), "b": pacs(required=False)})
    for name in "ab":
        await take_down(gateway, name)

    assert (await gateway.get("/studies")).status == 503


async def test_a_silent_archive_is_not_waited_for_at_each_request(
    serve_members, request, log, timings
):
    gateway = await serve_members({"a": folder(dataset()), "b": pacs(dataset(), timeout="0.5s")})
    awake = threading.Event()
    request.addfinalizer(awake.set)
    gateway.peers["b"].hook = lambda _: awake.wait()
    assert "Archive b: " in (await gateway.get("/studies")).detail

    grace, timings.grace = timings.grace, 0
    # Without a grace, a request that reached the PACS must have waited for it.
    before = len(gateway.peers["b"].asked("find"))
    for number in range(5):
        assert "Archive b: " in (await gateway.get(f"/studies?StudyID={number}")).detail
        assert (await gateway.get(STUDY_PATH)).status == 503
    finds = gateway.peers["b"].asked("find")[before:]
    assert all("PROBE" in str(find.identifier) for find in finds)
    timings.grace = grace
    awake.set()

    await eventually(lambda: b"archive_prompt" in log.getvalue())
    assert len((await gateway.get("/instances")).json) == 2


@pytest.mark.parametrize("required", [True, False])
@pytest.mark.parametrize("kind", KINDS)
async def test_an_archive_that_dies_in_mid_study_breaks_the_connection(
    serve_members, kind, required
):
    # The first is more than the sockets hold, so the answer can't pass it until it is read.
    large = image(bytes(16 << 20), rows=4096, columns=4096)
    rest = [image(bytes([n]) * 4) for n in range(3)]
    gateway = await serve_members({"a": folder(large), "b": KINDS[kind](*rest, required=required)})
    if kind == "pacs":
        gateway.peers["b"].stall_after(instances=1)

    async with gateway.open(STUDY_PATH, AS_STORED) as response:
        assert (response.status, response.headers.get("Warning")) == (200, None)
        await take_down(gateway, "b")

        with pytest.raises((ClientPayloadError, ClientConnectionError)):
            await response.read()


async def test_health_and_metrics_name_each_archive(serve_members, log):
    gateway = await serve_members(
        {kind: make(dataset(), required=kind != "pacs") for kind, make in KINDS.items()}
    )
    await take_down(gateway, "pacs")
    await gateway.get("/studies")

    ready = await gateway.get(f"{gateway.root}/readyz")
    metrics = (await gateway.get(f"{gateway.root}/metrics")).body.decode().splitlines()

    assert (ready.status, ready.json["archive"]) == (200, "union")
    assert ready.json["problem"].startswith("Archive pacs: ")
    assert {
        name: (own["required"], bool(own["problem"]))
        for name, own in ready.json["archives"].items()
    } == {"folder": (True, False), "pacs": (False, True), "bucket": (True, False)}
    assert {
        'gateway_archive_up{archive="folder"} 1.0',
        'gateway_archive_up{archive="pacs"} 0.0',
        'gateway_index_instances{archive="folder"} 1.0',
        'gateway_index_instances{archive="bucket"} 1.0',
        "gateway_archives_failing 1.0",
    } <= set(metrics)
    await eventually(lambda: b'"archive": "pacs"' in log.getvalue())

    await take_down(gateway, "folder")

    ready = await gateway.get(f"{gateway.root}/readyz")
    assert (ready.status, ready.json["problem"][:16]) == (503, "Archive folder: ")
