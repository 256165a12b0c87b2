import errno
import stat
import threading
from datetime import datetime

import pytest

from gateway.errors import SetupError
from gateway.telemetry.lines import LineWriter
from tests.support.gateway import eventually
from tests.support.instances import STUDY, dataset, image, path_of, to_bytes
from tests.support.raw_clients import (
    LARGE,
    audit_lines,
    bearer,
    connection,
    large_instance,
    request,
)

AUTH = {"tokens": [{"token": "secret", "name": "viewer", "store": True, "studies": [STUDY, "1.5"]}]}


@pytest.fixture
def trail(tmp_path):
    return tmp_path / "audit.jsonl"


async def test_a_line_says_who_got_what(serve, trail):
    instance = image(b"1234")
    gateway = await serve(instance, auth=AUTH, audit={"file": trail})

    reply = await gateway.get(f"{path_of(instance)}?charset=utf-8", headers=bearer("secret"))

    [line] = await audit_lines(trail, 1)
    assert datetime.fromisoformat(line.pop("time")).tzname() == "UTC"
    assert line == {
        "request_id": reply.headers["X-Request-Id"],
        "who": "viewer",
        "link": None,
        "address": "127.0.0.1",
        "transaction": "RetrieveInstance",
        "method": "GET",
        "path": f"/dicomweb{path_of(instance)}",
        "query": "charset=utf-8",
        "studies": [STUDY],
        "patients": ["P1"],
        "status": 200,
        "complete": True,
        "bytes": len(reply.body),
    }
    assert stat.S_IMODE(trail.stat().st_mode) == 0o600


async def test_searches_uploads_and_refusals_name_their_studies(serve_folder, trail):
    gateway = await serve_folder(dataset(), writable=True, auth=AUTH, audit={"file": trail})
    upload = to_bytes(dataset(StudyInstanceUID="1.5", SeriesInstanceUID="1.5.1"))

    await gateway.store(upload, headers=bearer("secret"))
    await gateway.get("/series", headers=bearer("secret"))
    await gateway.get(f"/studies/{STUDY}", method="POST", data={"access_token": "secret"})
    await gateway.get("/studies/1.6", headers=bearer("secret"))
    await gateway.get("/studies?access_token=secret")

    lines = await audit_lines(trail, 5)
    assert [(line["who"], line["status"], line["studies"]) for line in lines] == [
        ("viewer", 200, ["1.5"]),
        ("viewer", 200, [STUDY, "1.5"]),
        ("viewer", 200, [STUDY]),
        ("viewer", 403, ["1.6"]),
        (None, 401, []),
    ]
    assert "secret" not in trail.read_text()


async def test_no_secret_in_a_url_is_recorded(serve_folder, trail):
    gateway = await serve_folder(audit={"file": trail})

    await gateway.get("/studies?id_token=hidden&code=hidden&zipcode=1&return=link1.hid-den.hidden")
    await gateway.get("/studies/%23link1.hid_den.hidden")

    lines = await audit_lines(trail, 2)
    assert lines[0]["query"] == "id_token=&code=&zipcode=1&return="
    assert "hid" not in trail.read_text()


async def test_a_download_that_was_given_up_is_not_complete(serve_folder, trail):
    gateway = await serve_folder(large_instance(), audit={"file": trail})

    async with connection(gateway.url, request(f"/studies/{STUDY}")) as receive:
        await receive()

    [line] = await audit_lines(trail, 1)
    assert (line["status"], line["complete"]) == (200, False)
    assert 0 < line["bytes"] < LARGE


async def test_a_stranger_cannot_write_long_lines(serve_folder, trail):
    gateway = await serve_folder(auth=AUTH, audit={"file": trail})

    await gateway.get(f"/{'x' * 20_000}?{'y' * 20_000}")

    await audit_lines(trail, 1)
    assert trail.stat().st_size < 2000


async def test_the_file_can_be_rotated_without_a_signal(serve_folder, trail):
    gateway = await serve_folder(audit={"file": trail})
    await gateway.get("/studies")
    await audit_lines(trail, 1)

    trail.rename(trail.with_suffix(".1"))
    await gateway.get("/series")

    assert [line["path"] for line in await audit_lines(trail, 1)] == ["/dicomweb/series"]


async def test_an_unwritable_trail_stops_the_start(serve_folder, tmp_path):
    with pytest.raises(SetupError, match=r"audit\.file"):
        await serve_folder(audit={"file": tmp_path / "missing" / "audit"})


async def test_nothing_is_served_while_it_cannot_be_recorded_and_no_line_is_lost(
    serve_folder, trail
):
    gateway, statuses = await serve_folder(dataset(), audit={"file": trail}), []

    async def answers(status):
        statuses.append((await gateway.get("/studies")).status)
        return statuses[-1] == status

    trail.unlink()
    trail.mkdir()
    await eventually(lambda: answers(503))
    trail.rmdir()
    await eventually(lambda: answers(200))

    assert [line["status"] for line in await audit_lines(trail, len(statuses))] == statuses


async def test_a_disk_that_fills_in_mid_line_tears_and_repeats_nothing():
    disk, room = bytearray(), 8

    def write(data):
        if not (taken := data[: room - len(disk)]):
            raise OSError(errno.ENOSPC, "No space left on device")
        disk.extend(taken)
        return len(taken)

    writer = LineWriter(write)
    writer.add(b"first\n")
    writer.add(b"second\n")
    await eventually(lambda: writer.failure)
    writer.add(b"third\n")
    room = 100
    writer.close()

    assert disk == b"first\nsecond\nthird\n"


def test_a_few_long_lines_fill_the_queue_of_a_stalled_disk():
    disk_works = threading.Event()
    writer = LineWriter(lambda data: disk_works.wait() and len(data))

    writer.add(bytes(63 << 20))
    assert not writer.is_full
    writer.add(bytes(1 << 20))
    assert writer.is_full

    disk_works.set()
    assert writer.close()
    assert not writer.is_full
