import asyncio

import pytest
from pydicom.encaps import encapsulate

from gateway.dicom.status import explain
from gateway.dicom.syntaxes import EXPLICIT, JPEG_BASELINE, JPEG_LS_LOSSLESS
from gateway.dimse.association import Association
from gateway.dimse.contexts import STUDY_ROOT_MOVE, VERIFICATION, ProposedContext
from gateway.dimse.errors import AssociationLost
from gateway.dimse.peer import Peer
from gateway.dimse.progress import Progress
from gateway.dimse.storage_scp import StorageScp
from gateway.errors import ArchiveFault, ArchiveTimeout, SetupError
from tests.dimse.helpers import (
    CT,
    WHOLE_STUDY,
    Copy,
    Inbox,
    associated,
    instance,
    listening,
    peer_of,
    until,
)
from tests.support.peers import Identity

ECHO = [ProposedContext(VERIFICATION)]
MOVE = [ProposedContext(STUDY_ROOT_MOVE)]


def listen(handler=None, **options):
    return listening(Inbox() if handler is None else handler, "127.0.0.1", 0, **options)


def caller(listener, **options):
    return Peer("127.0.0.1", listener.port, "ANY", "PACS", **options)


def call(listener, **options):
    return Association.open(caller(listener, **options), ECHO)


async def move(pacs, handler, progress=None, timeout=10):
    async with (
        listen(handler) as listener,
        associated(peer_of(pacs, timeout=timeout), MOVE) as association,
    ):
        pacs.destinations["GATEWAY"] = listener.port
        return await association.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "GATEWAY", progress)


async def test_a_move_brings_any_class_as_stored(pacs):
    pacs.move_offers_first = [JPEG_BASELINE]
    pixels = encapsulate([b"\xff\xd8\xff\xd9"])
    pacs.add(instance(3, SOPClassUID="2.25.999", syntax=JPEG_LS_LOSSLESS, pixels=pixels))
    inbox = Inbox()

    final = await move(pacs, inbox)

    assert (final.status, final.completed) == (0, 4)
    assert [(c.incoming.sop_class, c.incoming.syntax, c.data) for c in inbox] == [
        (s.sop_class, s.syntax, s.data) for s in pacs.instances.values()
    ]


def test_a_move_works_on_uvloop(pacs):
    assert pytest.importorskip("uvloop").run(move(pacs, Inbox())).completed == 3


async def test_instances_may_follow_the_moves_success(pacs):
    pacs.early_success = 0.05
    inbox = Inbox()
    async with listen(inbox) as listener, associated(peer_of(pacs), MOVE) as mover:
        pacs.destinations["GATEWAY"] = listener.port
        final = await mover.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "GATEWAY")
        await until(lambda: [copy.ends for copy in inbox] == [["finished"]] * 3)

    assert (final.status, final.completed) == (0, None)


async def test_an_unknown_destination_says_what_to_register(pacs):
    async with associated(peer_of(pacs), MOVE) as association:
        final = await association.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "GATEWAY")

    advice = explain(final.status, destination=("GATEWAY", "gateway.example", 11113))
    assert "Register AE title GATEWAY at host gateway.example, port 11113" in advice


@pytest.mark.slow
async def test_arriving_bytes_and_our_own_waits_keep_a_silent_move_alive(pacs):
    pacs.pending, pacs.pace = False, 0.4
    progress = Progress()

    class Noting(Copy):
        async def write(self, data):
            progress.note()

    async def handler(incoming):
        if incoming.sop_instance.endswith(".0"):
            with progress.paused():
                await asyncio.sleep(1.1)
        return Noting(incoming)

    assert (await move(pacs, handler, progress, timeout=1)).completed == 3


async def test_a_move_without_progress_times_out_and_fails_its_sink(pacs):
    pacs.stall_after(size=1000)
    inbox = Inbox()

    with pytest.raises(ArchiveTimeout):
        await move(pacs, inbox, Progress(), timeout=1)

    assert [[isinstance(end, ArchiveFault) for end in copy.ends] for copy in inbox] == [[True]]


async def test_cancelling_a_move_stops_the_pacs(pacs):
    pacs.pace = 0.4
    inbox = Inbox()
    task = asyncio.create_task(move(pacs, inbox))
    await until(lambda: inbox)

    task.cancel()
    await asyncio.wait([task])

    assert pacs.requests[0].cancelled
    assert len(pacs.sent) < 3


@pytest.mark.parametrize(
    ("offered", "uncompressed_only", "taken"),
    [
        ((JPEG_LS_LOSSLESS, EXPLICIT), False, [JPEG_LS_LOSSLESS]),
        ((JPEG_BASELINE, EXPLICIT), False, [EXPLICIT]),
        ((JPEG_BASELINE,), False, [JPEG_BASELINE]),
        (("2.25.5", EXPLICIT), False, [EXPLICIT]),
        (("2.25.5",), False, ["2.25.5"]),
        ((JPEG_LS_LOSSLESS, EXPLICIT), True, [EXPLICIT]),
        ((JPEG_LS_LOSSLESS,), True, []),
    ],
)
async def test_the_first_syntax_is_taken_unless_it_invites_loss(offered, uncompressed_only, taken):
    async with (
        listen(uncompressed_only=uncompressed_only) as listener,
        associated(caller(listener), [ProposedContext(CT, offered)]) as association,
    ):
        assert [context.syntax for context in association.accepted] == taken


async def test_a_peer_that_is_not_admitted_is_hung_up_on():
    async with listen(admits=lambda address: address != "127.0.0.1") as listener:
        with pytest.raises(AssociationLost):
            await call(listener)


async def test_a_silent_peer_loses_its_place_to_one_that_waits():
    async with listen(max_connections=1, timeout=1) as listener:
        silent = await call(listener)
        async with associated(caller(listener), ECHO) as second:
            await second.echo()

            assert not silent.reusable
        silent.abort()


async def test_garbage_is_answered_with_an_abort():
    async with listen() as listener:
        reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
        writer.write(b"GET / HTTP/1.1\r\n\r\n")

        assert await reader.read() == bytes([7, 0, 0, 0, 0, 4, 0, 0, 0, 0])
        writer.close()


async def test_a_port_in_use_is_a_setup_error_until_it_is_freed():
    async with listen() as first:
        with pytest.raises(SetupError, match="move_port"):
            await StorageScp(Inbox(), "127.0.0.1", first.port).start()

    async with listening(Inbox(), "127.0.0.1", first.port) as second:
        assert second.port == first.port


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_tls_demands_a_known_client_certificate(tmp_path, loop):
    ours, theirs = (Identity.create(tmp_path, name) for name in ("gateway", "pacs"))

    async def scenario():
        async with listen(tls=ours.context(theirs, server=True)) as listener:
            with pytest.raises(AssociationLost, match="client certificate"):
                await call(listener, tls=ours.context(ours))
            async with associated(caller(listener, tls=theirs.context(ours)), ECHO) as association:
                await association.echo()

    pytest.importorskip(loop).run(scenario())
