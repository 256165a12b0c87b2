import asyncio
import socket

import pytest

from gateway.dicom.syntaxes import EXPLICIT, IMPLICIT, JPEG_BASELINE
from gateway.dimse.association import Association
from gateway.dimse.contexts import PATIENT_ROOT_FIND, STUDY_ROOT_GET, VERIFICATION, ProposedContext
from gateway.dimse.errors import (
    AssociationLost,
    Busy,
    ContextRefused,
    OperationFailed,
    ProtocolViolation,
    Rejected,
    StaleAssociation,
    TransferAborted,
    Unreachable,
)
from gateway.errors import ArchiveTimeout, BadRequest, SetupError
from tests.dimse.helpers import (
    ALL_IMAGES,
    CT,
    FIND,
    GET,
    STUDY,
    WHOLE_STUDY,
    Copy,
    Inbox,
    associated,
    chunks,
    instance,
    peer_of,
    query,
    search,
    until,
)
from tests.support.pacs import Relay, Stored
from tests.support.pacs_wire import Server, dataset, pack

ECHO = [ProposedContext(VERIFICATION)]
STORE = [ProposedContext(CT, (EXPLICIT,))]


async def get(pacs, handler, **changes):
    async with associated(peer_of(pacs, **changes), GET) as association:
        return await association.get(STUDY_ROOT_GET, WHOLE_STUDY, handler)


async def test_an_association_is_released_at_the_end(pacs):
    async with associated(peer_of(pacs), ECHO) as association:
        await association.echo()
        assert association.reusable

    assert not association.reusable
    assert pacs.endings == ["released"]


@pytest.mark.parametrize(
    ("rejection", "error", "advice"),
    [
        ((1, 1, 7), Rejected, "PACS is not its AE title"),
        ((1, 1, 3), Rejected, "Register GATEWAY"),
        ((2, 1, 3), Rejected, "Register GATEWAY"),
        ((2, 3, 2), Busy, "max_associations"),
        ((1, 3, 2), Busy, "max_associations"),
        ((0, 9, 99), Rejected, "no reason"),
    ],
)
async def test_a_rejection_says_what_to_check(pacs, rejection, error, advice):
    pacs.rejections = [rejection]

    with pytest.raises(error, match=advice):
        await Association.open(peer_of(pacs), ECHO)


async def test_an_impossible_ae_title_is_a_setup_error(pacs):
    with pytest.raises(SetupError, match="16"):
        await Association.open(peer_of(pacs, calling_ae_title="X" * 17), ECHO)


async def test_a_pacs_that_is_down_is_unreachable_until_it_restarts(pacs):
    pacs.stop()
    with pytest.raises(Unreachable, match=f"{pacs.port}.*refused"):
        await Association.open(peer_of(pacs), ECHO)

    pacs.start()
    assert (await get(pacs, Inbox())).completed == 3


async def test_a_web_server_is_not_taken_for_a_pacs(pacs):
    server = Server(0, lambda sock: (sock.recv(9999), sock.sendall(b"HTTP/1.1 400 Bad\r\n\r\n")))
    try:
        with pytest.raises(ProtocolViolation, match="check the port"):
            await Association.open(peer_of(pacs, port=server.port), ECHO)
    finally:
        server.stop()


async def test_a_port_that_never_answers_times_out(pacs):
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(ArchiveTimeout):
        await Association.open(peer_of(pacs, port=mute.getsockname()[1], timeout=0.05), ECHO)


async def test_refused_contexts_can_be_seen(pacs):
    pacs.get = False
    async with associated(peer_of(pacs), GET) as association:
        assert {context.sop_class for context in association.accepted} == {CT}
        with pytest.raises(ContextRefused):
            await association.get(STUDY_ROOT_GET, WHOLE_STUDY, Inbox())
        assert association.reusable


@pytest.mark.parametrize(
    "switches",
    [{}, {"implicit_only": True}, {"packed": True, "max_pdu": 32}, {"ignored_keys": ["Rows"]}],
)
async def test_find_lists_the_matches(pacs, switches):
    vars(pacs).update(switches)
    async with associated(peer_of(pacs), FIND) as association:
        matches = await search(association, **ALL_IMAGES)

    assert [match.SOPInstanceUID for match in matches] == list(pacs.instances)


@pytest.mark.parametrize(
    ("keys", "found"),
    [
        ({"PatientName": "r?e*"}, ["2.25.2"]),
        ({"StudyDate": "20200101-"}, ["2.25.2"]),
        ({"StudyDate": "-20200101"}, []),
        ({"ModalitiesInStudy": "CT"}, [STUDY]),
        ({"StudyInstanceUID": [STUDY, "2.25.2", "2.25.3"]}, [STUDY, "2.25.2"]),
    ],
)
async def test_find_carries_each_kind_of_key(pacs, keys, found):
    other = {"StudyInstanceUID": "2.25.2", "SeriesInstanceUID": "2.25.2.1", "Modality": "MR"}
    pacs.add(instance(9, PatientName="Roe^Al", StudyDate="20210304", **other))
    keys = {"StudyInstanceUID": "", "NumberOfStudyRelatedInstances": None} | keys
    async with associated(peer_of(pacs), FIND) as association:
        matches = await search(association, QueryRetrieveLevel="STUDY", **keys)

    counts = {match.StudyInstanceUID: match.NumberOfStudyRelatedInstances for match in matches}
    assert counts == {uid: 3 if uid == STUDY else 1 for uid in found}


async def test_a_refused_find_is_an_error_and_not_an_empty_list(pacs):
    pacs.strict_hierarchy = True
    async with associated(peer_of(pacs), [ProposedContext(PATIENT_ROOT_FIND)]) as association:
        with pytest.raises(OperationFailed, match="A900"):
            await search(association, PATIENT_ROOT_FIND, **ALL_IMAGES)

        assert len(await search(association, PATIENT_ROOT_FIND, PatientID="P1", **ALL_IMAGES)) == 3


@pytest.mark.parametrize("obeys", [True, False])
async def test_leaving_a_find_cancels_it(pacs, obeys):
    pacs.pace, pacs.ignore_cancel = 0.1, not obeys
    async with associated(peer_of(pacs), FIND) as association:
        async with query(association, **ALL_IMAGES) as matches:
            await anext(matches)

        assert pacs.requests[0].cancelled
        assert association.reusable == obeys


async def test_leaving_a_find_whose_end_has_arrived_cancels_nothing(pacs):
    pacs.ignore_cancel = True
    async with associated(peer_of(pacs), FIND) as association:
        async with query(association, **ALL_IMAGES) as matches:
            await anext(matches)
            await asyncio.sleep(0.2)

        assert len(await search(association, **ALL_IMAGES)) == 3
        assert not pacs.requests[0].cancelled


@pytest.mark.parametrize(
    "switches", [{}, {"packed": True}, {"max_pdu": 0}, {"max_pdu": 64}, {"pending": False}]
)
async def test_get_brings_the_stored_bytes(pacs, switches):
    vars(pacs).update(switches)
    pacs.add(instance(3, syntax=IMPLICIT, rows=600))
    inbox = Inbox()

    final = await get(pacs, inbox)

    assert (final.status, final.completed, final.failed) == (0, 4, 0)
    assert [(c.incoming.sop_instance, c.incoming.syntax, c.data, c.ends) for c in inbox] == [
        (s.uid, s.syntax, s.data, ["finished"]) for s in pacs.instances.values()
    ]


def test_get_works_on_uvloop(pacs):
    large = pacs.add(instance(3, rows=20_000))
    inbox = Inbox()

    pytest.importorskip("uvloop").run(get(pacs, inbox))

    assert inbox[-1].data == large.data
    assert pacs.endings == ["released"]


@pytest.mark.parametrize(("values", "completed"), [(0, None), (2, 3)])
async def test_counters_may_be_absent_or_doubled(pacs, values, completed):
    pacs.counter_values = values

    assert (await get(pacs, Inbox())).completed == completed


@pytest.mark.parametrize("implicit", [False, True])
async def test_failed_instances_are_named(pacs, implicit):
    pacs.implicit_only = implicit
    pacs.failing = list(pacs.instances)[:2]
    async with associated(peer_of(pacs), GET) as association:
        from_study = dataset(QueryRetrieveLevel="STUDY", StudyInstanceUID=STUDY)
        identifier = pack(from_study, association.syntax_for(STUDY_ROOT_GET))
        final = await association.get(STUDY_ROOT_GET, identifier, Inbox())

    assert (final.status, final.failed, list(final.failed_uids)) == (0xB000, 2, pacs.failing)


async def test_a_receiver_may_wait_past_the_timeout_and_refuse(pacs):
    async def refuse(incoming):
        await asyncio.sleep(1.1 if incoming.sop_instance.endswith(".0") else 0)
        return 0x0124

    final = await get(pacs, refuse, timeout=1)

    assert final.failed == 3
    assert pacs.requests[0].statuses == [0x0124] * 3


async def test_bytes_reach_the_sink_before_the_instance_ends(pacs):
    pacs.stall_after(size=1000)
    inbox = Inbox()
    task = asyncio.create_task(get(pacs, inbox))

    await until(lambda: inbox and len(inbox[0].data) == 1000)
    pacs.resume()

    assert (await task).completed == 3


async def test_a_slow_sink_holds_the_sender_back_and_gets_large_pieces(pacs):
    class Slow(Copy):
        async def write(self, data):
            await super().write(data)
            await asyncio.sleep(0.2 if len(self.writes) == 1 else 0)

    pacs.instances.clear()
    large = pacs.add(instance(0, rows=40_000))
    inbox = Inbox(Slow)

    await get(pacs, inbox)

    assert inbox[0].data == large.data
    assert 10 * pacs.max_pdu < max(map(len, inbox[0].writes)) < 2 << 20


@pytest.mark.parametrize(
    ("fault", "error"), [("abort_after", AssociationLost), ("stall_after", ArchiveTimeout)]
)
async def test_a_broken_transfer_fails_its_sink(pacs, fault, error):
    getattr(pacs, fault)(size=6000)
    inbox = Inbox()

    with pytest.raises(error) as raised:
        await get(pacs, inbox, timeout=1)

    assert [copy.ends for copy in inbox] == [["finished"], [raised.value]]
    await until(lambda: pacs.active == 0)


async def test_an_abort_between_instances_is_never_a_success(pacs):
    pacs.abort_after(instances=2)
    inbox = Inbox()

    with pytest.raises(AssociationLost, match="aborted"):
        await get(pacs, inbox)

    assert len(inbox) == 2


async def test_the_timeout_bounds_silence_and_not_the_whole(pacs):
    with Relay(pacs.port, bytes_per_second=12_000) as relay:
        assert (await get(pacs, Inbox(), port=relay.port, timeout=1)).completed == 3

        relay.cut_after = relay.passed + 2000
        with pytest.raises(AssociationLost):
            await get(pacs, Inbox(), port=relay.port)


@pytest.mark.parametrize("obeys", [True, False])
async def test_cancelling_a_get_in_mid_instance_fails_the_sink(pacs, obeys, timings):
    pacs.stall_after(size=1000)
    inbox = Inbox()
    async with associated(peer_of(pacs, timings=timings), GET) as association:
        task = asyncio.create_task(association.get(STUDY_ROOT_GET, WHOLE_STUDY, inbox))
        await until(lambda: inbox)
        task.cancel()
        if obeys:
            pacs.resume()
        else:
            timings.cancel = 0.05
        await asyncio.wait([task])

        assert task.cancelled()
        assert [[type(end) for end in copy.ends] for copy in inbox] == [[TransferAborted]]
        assert association.reusable == obeys
        if obeys:
            assert (await association.get(STUDY_ROOT_GET, WHOLE_STUDY, inbox)).completed == 3
    await until(lambda: pacs.active == 0)


async def test_a_sink_that_raises_stops_the_get(pacs):
    class Full(Copy):
        async def write(self, data):
            raise OSError("disk full")

    inbox = Inbox(Full)

    with pytest.raises(OSError, match="disk full"):
        await get(pacs, inbox)

    assert [[type(end) for end in copy.ends] for copy in inbox] == [[TransferAborted]]
    assert len(pacs.sent) == 1


async def test_a_reused_association_that_was_dropped_is_told_apart(pacs):
    async with associated(peer_of(pacs), ECHO) as association:
        await association.echo()
        pacs.drop_associations()

        with pytest.raises(StaleAssociation):
            await association.echo()


@pytest.mark.parametrize("max_pdu", [0, 4097, 16384])
async def test_store_streams_within_the_peers_pdu_limit(pacs, max_pdu):
    pacs.max_pdu = max_pdu
    sent = Stored.parse(instance(7, rows=3000))
    async with associated(peer_of(pacs), STORE) as association:
        final = await association.store(CT, sent.uid, EXPLICIT, chunks(sent.data))

    assert final.status == 0
    assert [stored.data for stored in pacs.received] == [sent.data]


async def test_store_reports_a_refusal(pacs):
    pacs.statuses, pacs.comment = {"store": 0xA700}, "Disk is full"
    async with associated(peer_of(pacs), STORE) as association:
        final = await association.store(CT, "2.25.7", EXPLICIT, chunks(bytes(8)))
        with pytest.raises(ContextRefused, match=JPEG_BASELINE):
            await association.store(CT, "2.25.7", JPEG_BASELINE, chunks(bytes(8)))

    assert (final.status, final.error_comment) == (0xA700, "Disk is full")


async def test_a_store_whose_source_fails_leaves_nothing_behind(pacs):
    async def cut_short():
        yield bytes(600_000)
        raise BadRequest("The upload ended early.")

    async with associated(peer_of(pacs), STORE) as association:
        with pytest.raises(BadRequest):
            await association.store(CT, "2.25.7", EXPLICIT, cut_short())

    await until(lambda: pacs.endings)
    assert (pacs.endings, pacs.received) == (["aborted"], [])


async def test_a_store_that_the_pacs_stops_reading_times_out(pacs):
    async def endless():
        while True:
            yield bytes(1 << 16)

    with Relay(pacs.port, upstream=True) as relay:
        relay.stall_after = 10_000
        association = await Association.open(peer_of(pacs, port=relay.port, timeout=1), STORE)

        with pytest.raises(ArchiveTimeout, match="took no data"):
            await association.store(CT, "2.25.7", EXPLICIT, endless())
