"""What an HTTP client gets from a PACS that changes, miscounts, freezes or is particular."""

import asyncio
import time

import aiohttp
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from gateway.dicom.syntaxes import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT, JPEG_BASELINE, RLE
from gateway.errors import SetupError
from tests.archive.pacs.helpers import data_sets, held, is_quiet, path, push
from tests.dimse.helpers import SERIES, STUDY, instance
from tests.support.gateway import AS_STORED, eventually
from tests.support.instances import fake_jpeg, item, read
from tests.support.pacs import Relay
from tests.support.pacs_wire import unpack

WHOLE_STUDY = f"/studies/{STUDY}"
OCTETS = "application/octet-stream"


def jpeg(number):
    return instance(number, syntax=JPEG_BASELINE, pixels=encapsulate([fake_jpeg(number)]))


@pytest.mark.parametrize("rows", [16, 5000], ids=["small", "streamed"])
async def test_new_pixels_under_the_same_header_get_a_new_uri_and_etag(pacs, in_front, rows):
    old, new = (bytes([value]) * rows * 256 for value in (1, 2))
    pacs.add(instance(0, rows=rows, pixels=old))
    gateway = await in_front(ttl="500ms")
    uri = (await gateway.metadata(path(0)))["7FE00010"]["BulkDataURI"]
    etag = (await gateway.get(f"{path(0)}/frames/1", OCTETS, headers={"If-Match": "*"})).headers[
        "ETag"
    ]
    pacs.add(instance(0, rows=rows, pixels=new))
    await asyncio.sleep(0.55)

    for headers in ({"If-None-Match": etag}, {"If-Range": etag, "Range": "bytes=9-"}):
        reply = await gateway.get(f"{path(0)}/frames/1", OCTETS, headers=headers)
        assert (reply.status, reply.body) == (200, new)
        assert reply.headers["ETag"] != etag
    assert (await gateway.get(uri)).status == 410


async def test_a_bulk_data_uri_waits_for_the_end_of_an_arriving_instance(pacs, in_front):
    pacs.add(instance(0, rows=8000))
    gateway = await in_front(size=0)
    uri = (await gateway.metadata(path(0)))["7FE00010"]["BulkDataURI"]
    pacs.add(instance(0, rows=8000)[:-1] + b"!")
    pacs.stall_after(size=1_500_000)

    asking = asyncio.create_task(gateway.get(uri, OCTETS, headers={"Range": "bytes=0-9"}))
    await eventually(pacs.stalled.is_set)
    pacs.resume()

    assert (await asking).status == 410


@pytest.mark.parametrize("failures", [1, 2, 4])
async def test_a_failure_that_passes_leaves_no_lesson(pacs, in_front, failures):
    def fail_at_first(_):
        pacs.statuses = {"get": 0xC000} if len(pacs.asked("get")) <= failures else {}

    pacs.hook = fail_at_first
    gateway = await in_front(size=0)
    await gateway.get(f"{path(0)}/frames/1")
    await eventually(lambda: is_quiet(gateway.archive))
    pacs.sent.clear()

    assert (await gateway.get(f"{path(1)}/frames/1")).status == 200
    assert pacs.sent == [f"{SERIES}.1"]


@pytest.mark.slow
async def test_a_lesson_is_logged_and_expires(pacs, in_front, log, timings):
    async def levels_for_a_frame():
        await eventually(lambda: is_quiet(gateway.archive))
        pacs.requests.clear()
        assert (await gateway.get(f"{path(1)}/frames/1")).status == 200
        return [request.level for request in pacs.asked("get")]

    timings.lesson = 1.5
    pacs.image_retrieve = False
    gateway = await in_front(size=0)

    assert await levels_for_a_frame() == ["IMAGE", "IMAGE", "SERIES"]
    assert await levels_for_a_frame() == ["IMAGE", "SERIES"]
    assert await levels_for_a_frame() == ["SERIES"]
    await eventually(lambda: b'"use": "series retrieves"' in log.getvalue())
    pacs.image_retrieve = True
    await asyncio.sleep(1.5)
    assert await levels_for_a_frame() == ["IMAGE"]


@pytest.mark.parametrize("size", [0, "1GiB"])
async def test_a_pacs_that_counts_more_than_it_has_is_not_asked_twice(pacs, in_front, method, size):
    pacs.overcount = 1
    gateway = await in_front(size, retrieve=method)

    with pytest.raises(aiohttp.ClientPayloadError):
        await gateway.get(WHOLE_STUDY)
    again = await gateway.get(WHOLE_STUDY)

    assert again.status == 502
    assert "counts 4" in again.detail
    assert "verify: list" in again.detail
    assert len(pacs.sent) == 3
    pacs.add(instance(3))
    pacs.overcount = 0
    assert data_sets(await gateway.get(WHOLE_STUDY, AS_STORED)) == held(pacs)


async def test_verify_list_trusts_the_list(pacs, in_front):
    pacs.overcount = 1
    gateway = await in_front(verify="list")

    for scope in (WHOLE_STUDY, WHOLE_STUDY, f"{WHOLE_STUDY}/series/{SERIES}"):
        assert data_sets(await gateway.get(scope, AS_STORED)) == held(pacs)
    assert len(pacs.sent) == 3


async def test_a_move_takes_a_lossy_syntax_only_for_what_is_stored_in_it(pacs, in_front):
    pacs.add(jpeg(3))
    pacs.add(jpeg(4))
    pacs.move_offers_first, pacs.move_offers_last = [JPEG_BASELINE], [EXPLICIT]
    gateway = await in_front(retrieve="move")

    assert data_sets(await gateway.get(WHOLE_STUDY, AS_STORED)) == held(pacs)
    assert sorted(pacs.sent) == sorted(pacs.instances)


async def test_one_failed_move_does_not_invite_lossy_compression(pacs, in_front):
    def fail_once(_):
        pacs.failing = [f"{SERIES}.0"] if len(pacs.asked("move")) == 1 else []

    pacs.move_offers_first, pacs.hook = [JPEG_BASELINE], fail_once
    gateway = await in_front(retrieve="move")

    assert (await gateway.get(path(0))).status == 200
    await eventually(lambda: pacs.asked("move")[-1].ended)
    assert [move.statuses for move in pacs.asked("move")] == [[], [0]]


@pytest.mark.parametrize("named", [True, False], ids=["class named", "class guessed"])
async def test_compressed_pixels_are_fetched_whatever_their_class_is_called(pacs, in_front, named):
    classes = [uid.EnhancedUSVolumeStorage, *[uid.RawDataStorage] * named]
    for number, sop_class in enumerate(classes, 3):
        pacs.add(instance(number, syntax=RLE, pixels=encapsulate([b"run"]), SOPClassUID=sop_class))
    pacs.omitted_keys = [] if named else ["SOPClassesInStudy", "SOPClassUID"]

    assert data_sets(await (await in_front()).get(WHOLE_STUDY, AS_STORED)) == held(pacs)


@pytest.mark.parametrize(
    ("sent", "taken"),
    [(EXPLICIT, IMPLICIT), (DEFLATED, IMPLICIT), (IMPLICIT, EXPLICIT), (BIG_ENDIAN, IMPLICIT), (BIG_ENDIAN, EXPLICIT)],
)  # fmt: skip
async def test_an_upload_is_reencoded_for_a_pacs_that_refuses_its_syntax(
    pacs, in_front, sent, taken
):
    def file(syntax):
        words = b"".join(
            n.to_bytes(2, "big" if syntax == BIG_ENDIAN else "little") for n in range(65536)
        )
        size = {"rows": 512, "BitsAllocated": 16, "BitsStored": 16, "HighBit": 15}
        nested = [item(CodeValue="odd", PurposeOfReferenceCodeSequence=[item(), item(Rows=258)])]
        return instance(7, syntax=syntax, pixels=words * 2, ProcedureCodeSequence=nested, **size)

    pacs.refused_syntaxes = {EXPLICIT, IMPLICIT, DEFLATED, BIG_ENDIAN} - {taken}
    gateway = await in_front(writable=True)

    assert (await gateway.store(file(sent))).status == 200
    [stored] = pacs.received
    assert stored.syntax == taken
    assert unpack(stored.data, taken) == read(file(taken))


async def test_a_uid_that_the_command_cuts_short_is_served(pacs, in_front, method):
    long = f"{SERIES}.{'7' * 66}"
    pacs.add(instance(3, SOPInstanceUID=long))
    gateway = await in_front(0, retrieve=method)

    frame = await gateway.get(f"{WHOLE_STUDY}/series/{SERIES}/instances/{long}/frames/1")

    assert frame.bodies == [held(pacs)[long][-4096:]]
    assert data_sets(await gateway.get(WHOLE_STUDY, AS_STORED)) == held(pacs)


@pytest.mark.slow
async def test_a_cached_study_is_served_without_asking_a_pacs_that_is_known_to_be_frozen(
    pacs, in_front
):
    with Relay(pacs.port) as link:
        gateway = await in_front(port=link.port, timeout=2)
        await gateway.get(WHOLE_STUDY)
        link.stall_after = link.passed
        await gateway.get(WHOLE_STUDY)

        # Asking the PACS would take its whole timeout.
        reply = await asyncio.wait_for(gateway.get(WHOLE_STUDY, AS_STORED), 1.9)

        assert data_sets(reply) == held(pacs)
        assert "not answering" in reply.headers["Warning"]
        link.stall_after = None
        await eventually(lambda: not gateway.archive.health().problem)
        assert "Warning" not in (await gateway.get(WHOLE_STUDY)).headers


async def test_clients_that_ask_for_a_cached_study_together_share_one_listing(pacs, in_front):
    def list_slowly(request):
        if request.verb == "find" and request.level == "IMAGE":
            time.sleep(1)

    gateway = await in_front()
    await gateway.get(WHOLE_STUDY)
    pacs.hook = list_slowly

    replies = await asyncio.gather(*(gateway.get(WHOLE_STUDY, AS_STORED) for _ in range(5)))

    assert list(map(data_sets, replies)) == [held(pacs)] * 5
    assert [find.level for find in pacs.asked("find")].count("IMAGE") == 1


async def test_a_pacs_that_wants_a_user_identity_gets_it(pacs, in_front, tmp_path, log):
    pacs.identity = b"viewer", "sésame ouvre".encode()
    (file := tmp_path / "password").write_text("sésame ouvre\r\n", "utf-8-sig")

    refused = await (await in_front()).get("/studies")
    served = await (await in_front(user_name="viewer", password_file=file)).get(
        WHOLE_STUDY, AS_STORED
    )

    assert (refused.status, "password_file" in refused.detail) == (502, True)
    assert data_sets(served) == held(pacs)
    assert b"ouvre" not in log.getvalue()
    with pytest.raises(SetupError, match="Can't read password_file"):
        await in_front(user_name="viewer", password_file=tmp_path / "absent")


async def test_a_store_that_the_listener_refuses_is_logged(pacs, in_front, log):
    await in_front(retrieve="move")

    assert await push(pacs, instance(0)) == 0x0124

    await eventually(lambda: b"move_store_refused" in log.getvalue())
    assert SERIES.encode() not in log.getvalue()
