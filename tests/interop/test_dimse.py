"""DIMSE against Orthanc and dcmqrscp."""

import asyncio
import json
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from pydicom import dcmread
from pydicom.encaps import encapsulate

from gateway.dicom.syntaxes import EXPLICIT, IMPLICIT, JPEG_BASELINE, JPEG_LS_LOSSLESS, lookup
from gateway.dimse.association import Association
from gateway.dimse.contexts import STUDY_ROOT_GET, STUDY_ROOT_MOVE, VERIFICATION, ProposedContext
from gateway.dimse.errors import AssociationLost, Rejected
from gateway.dimse.storage_contexts import plan_get
from tests.dimse.helpers import (
    ALL_IMAGES,
    CT,
    FIND,
    GET,
    WHOLE_STUDY,
    Copy,
    Inbox,
    associated,
    chunks,
    instance,
    listening,
    peer_of,
    query,
    search,
    until,
)
from tests.support.pacs import Stored
from tests.support.peers import Identity, Orthanc, dcmqrscp, free_ports, orthanc

PIXELS = (np.arange(16 * 256) % 251).astype(np.uint8).reshape(16, 256)
MIXED = [
    instance(0, syntax=IMPLICIT),
    instance(1, syntax=EXPLICIT),
    instance(2, syntax=JPEG_BASELINE, pixels=encapsulate([imagecodecs.jpeg8_encode(PIXELS)])),
    instance(3, syntax=JPEG_LS_LOSSLESS, pixels=encapsulate([imagecodecs.jpegls_encode(PIXELS)])),
]
NATIVE = [instance(number, rows=1024) for number in range(8)]
MOVE = [ProposedContext(STUDY_ROOT_MOVE)]


def as_stored(files):
    return {stored.uid: (stored.syntax, stored.data) for stored in map(Stored.parse, files)}


def as_received(inbox):
    return {copy.incoming.sop_instance: (copy.incoming.syntax, copy.data) for copy in inbox}


@pytest.fixture(scope="module")
def move_port():
    return free_ports(1)[0]


@pytest.fixture(scope="module", params=["orthanc", "dcmqrscp"])
def archive(request, move_port):
    if request.param == "dcmqrscp":
        with dcmqrscp(NATIVE, modalities={"GATEWAY": move_port}) as server:
            yield server
    else:
        with orthanc(modalities={"GATEWAY": move_port}) as server:
            for file in NATIVE:
                server.add(file)
            yield server


@pytest.fixture(scope="module")
def mixed(move_port):
    with orthanc(modalities={"GATEWAY": move_port}) as server:
        for file in MIXED:
            server.add(file)
        yield server


async def test_one_association_serves_echo_find_get_and_move(archive, move_port):
    got, moved = Inbox(), Inbox()
    contexts = next(
        plan_get([ProposedContext(VERIFICATION), *FIND, *MOVE, ProposedContext(STUDY_ROOT_GET)])
    )
    async with (
        listening(moved, "127.0.0.1", move_port),
        associated(peer_of(archive), contexts) as association,
    ):
        await association.echo()
        matches = await search(association, **ALL_IMAGES)
        get = await association.get(STUDY_ROOT_GET, WHOLE_STUDY, got)
        move = await association.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "GATEWAY")

    assert {match.SOPInstanceUID for match in matches} == set(as_stored(NATIVE))
    assert (get.status, get.completed, move.status, move.completed) == (0, 8, 0, 8)
    assert as_received(got) == as_received(moved) == as_stored(NATIVE)


async def test_a_move_to_an_unknown_title_fails(archive):
    async with associated(peer_of(archive), MOVE) as association:
        final = await association.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "NOBODY")

    # Orthanc reports a general failure, and dcmqrscp the standard's Move Destination Unknown.
    assert final.status == (0xC000 if isinstance(archive, Orthanc) else 0xA801)


async def test_an_association_that_claims_to_be_reusable_after_a_cancel_is(archive, timings):
    timings.cancel = 5

    class Stuck(Copy):
        async def write(self, data):
            await asyncio.Event().wait()

    stuck = Inbox(Stuck)
    async with associated(peer_of(archive, timings=timings), [*FIND, *GET]) as association:
        task = asyncio.create_task(association.get(STUDY_ROOT_GET, WHOLE_STUDY, stuck))
        await until(lambda: stuck)
        task.cancel()
        await asyncio.wait([task])
        if isinstance(archive, Orthanc):  # It honours C-CANCEL during a C-GET.
            assert association.reusable
        if association.reusable:
            assert len(await search(association, **ALL_IMAGES)) == 8
            async with query(association, **ALL_IMAGES) as matches:
                await anext(matches)
        if association.reusable:
            assert len(await search(association, **ALL_IMAGES)) == 8

    assert task.cancelled()
    assert len(stuck) == 1
    async with associated(peer_of(archive), FIND) as another:
        assert len(await search(another, **ALL_IMAGES)) == 8


@pytest.mark.parametrize("classes", [[CT], []], ids=["known classes", "common classes"])
async def test_get_brings_each_instance_as_stored(mixed, classes):
    inbox = Inbox()
    contexts = next(plan_get([ProposedContext(STUDY_ROOT_GET)], classes))
    async with associated(peer_of(mixed), contexts) as association:
        await association.get(STUDY_ROOT_GET, WHOLE_STUDY, inbox)

    assert as_received(inbox) == as_stored(MIXED)


async def test_no_set_of_contexts_has_an_uncompressed_instance_compressed(mixed):
    uncompressed = as_stored(MIXED[:2])
    plans = [plan for plan in plan_get([ProposedContext(STUDY_ROOT_GET)]) if GET[1] in plan]
    for contexts in plans:
        inbox = Inbox()
        async with associated(peer_of(mixed), contexts) as association:
            await association.get(STUDY_ROOT_GET, WHOLE_STUDY, inbox)

        assert as_received(inbox).items() >= uncompressed.items()
    assert len(plans) > 1


async def test_move_brings_each_instance_as_stored(mixed, move_port):
    inbox = Inbox()
    async with (
        listening(inbox, "127.0.0.1", move_port),
        associated(peer_of(mixed), MOVE) as association,
    ):
        await association.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "GATEWAY")

    assert as_received(inbox) == as_stored(MIXED)


async def test_uncompressed_only_has_orthanc_decode(mixed):
    inbox = Inbox()
    async with associated(peer_of(mixed), GET) as association:
        await association.get(STUDY_ROOT_GET, WHOLE_STUDY, inbox)

    assert len(inbox) == len(MIXED)
    assert not any(lookup(copy.incoming.syntax).media_type for copy in inbox)


async def test_tls_with_client_certificates_works_in_both_directions(tmp_path, move_port):
    theirs, ours, stranger = (Identity.create(tmp_path, name) for name in ("pacs", "us", "other"))
    stored = Stored.parse(instance(0, rows=4096))
    got, moved = Inbox(), Inbox()
    contexts = [*MOVE, *GET]
    with orthanc(modalities={"GATEWAY": move_port}, tls=(theirs, ours)) as server:
        peer = peer_of(server, tls=ours.context(theirs), server_name="localhost")
        async with associated(peer, [ProposedContext(CT, (EXPLICIT,))]) as association:
            await association.store(CT, stored.uid, EXPLICIT, chunks(stored.data))
        async with (
            listening(moved, "127.0.0.1", move_port, tls=ours.context(theirs, server=True)),
            associated(peer, contexts) as association,
        ):
            await association.get(STUDY_ROOT_GET, WHOLE_STUDY, got)
            await association.move(STUDY_ROOT_MOVE, WHOLE_STUDY, "GATEWAY")
        with pytest.raises(Rejected, match="TLS"):
            await Association.open(peer_of(server, tls=ours.context(stranger)), FIND)
        with pytest.raises((Rejected, AssociationLost), match="certificate"):
            await Association.open(peer_of(server, tls=stranger.context(theirs)), FIND)

    assert [copy.data for copy in (*got, *moved)] == [stored.data] * 2


async def test_orthanc_keeps_what_is_stored_and_serves_it_by_dicomweb():
    with orthanc(dicomweb=True) as server:
        contexts = [ProposedContext(CT, (syntax,)) for syntax, _ in as_stored(MIXED).values()]
        async with associated(peer_of(server), contexts) as association:
            for uid, (syntax, data) in as_stored(MIXED).items():
                assert (await association.store(CT, uid, syntax, chunks(data))).status == 0
        ids = json.loads(server.rest("/instances"))
        kept = [dcmread(BytesIO(server.rest(f"/instances/{name}/file"))) for name in ids]
        listed = json.loads(server.rest("/dicom-web/instances"))

    assert {k.PixelData for k in kept} == {dcmread(BytesIO(file)).PixelData for file in MIXED}
    assert len(listed) == len(MIXED)
