"""The whole gateway in front of Orthanc and dcmqrscp."""

import asyncio
from contextlib import contextmanager

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from gateway.dicom.syntaxes import IMPLICIT, JPEG_BASELINE, JPEG_LS_LOSSLESS
from tests.dimse.helpers import SERIES, STUDY, instance
from tests.support.far_link import far_link
from tests.support.gateway import AS_STORED
from tests.support.pacs import Stored
from tests.support.peers import Identity, dcmqrscp, free_ports, orthanc

PIXELS = (np.arange(16 * 256) % 251).astype(np.uint8).reshape(16, 256)
CT = [instance(number, rows=256, InstanceNumber=number, SeriesNumber=1) for number in range(20)]
RARE = instance(
    20,
    SeriesInstanceUID="2.25.1.2",
    Modality="RF",
    SOPClassUID=uid.XRayRadiofluoroscopicImageStorage,
)
OTHER = instance(
    21,
    StudyInstanceUID="2.25.2",
    SeriesInstanceUID="2.25.2.1",
    PatientID="P2",
    SpecificCharacterSet="ISO_IR 100",
    PatientName="Müller^Jörg",
    StudyDate="20240131",
)
FILES = [*CT, RARE, OTHER]
ENCODED = [
    instance(0, syntax=IMPLICIT),
    instance(1, syntax=JPEG_BASELINE, pixels=encapsulate([imagecodecs.jpeg8_encode(PIXELS)])),
    instance(2, syntax=JPEG_LS_LOSSLESS, pixels=encapsulate([imagecodecs.jpegls_encode(PIXELS)])),
]
IN_SERIES = f"/studies/{STUDY}/series/{SERIES}"


def contents(files):
    return {stored.uid: (stored.syntax, stored.data) for stored in map(Stored.parse, files)}


@contextmanager
def holding(kind, files, move_port, **options):
    if kind == "dcmqrscp":
        with dcmqrscp(files, modalities={"GATEWAY": move_port}) as server:
            yield server
    else:
        with orthanc(modalities={"GATEWAY": move_port}, **options) as server:
            for file in files:
                server.add(file)
            yield server


@pytest.fixture(scope="module")
def move_port():
    return free_ports(1)[0]


@pytest.fixture(scope="module", params=["orthanc", "dcmqrscp"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def server(kind, move_port):
    with holding(kind, FILES, move_port) as server:
        yield server


@pytest.fixture(params=["get", "move"])
def method(request):
    return request.param


@pytest.fixture
def in_front_of(start, move_port):
    def run(server, method, **settings):
        address = {"host": "127.0.0.1", "port": server.port, "ae_title": server.ae_title}
        retrieving = {"retrieve": method, "move_port": move_port}
        return start(archive={"pacs": address | retrieving | settings, "writable": True})

    return run


async def test_a_study_comes_whole_and_then_from_the_cache(server, in_front_of, method):
    gateway = await in_front_of(server, method)

    for _ in range(2):
        reply = await gateway.get(f"/studies/{STUDY}", AS_STORED)
        assert contents(reply.bodies) == contents([*CT, RARE])
    assert len((await gateway.get(f"{IN_SERIES}/metadata")).json) == len(CT)
    assert gateway.archive.health().metrics["retrieves_started_total"] == 1


async def test_a_burst_of_frames_is_served(server, in_front_of, method):
    gateway = await in_front_of(server, method)
    paths = [f"{IN_SERIES}/instances/{SERIES}.{number}/frames/1" for number in (*range(20), 99)]

    *replies, absent = await asyncio.gather(*map(gateway.get, paths))

    assert [reply.bodies for reply in replies] == [[file[-65536:]] for file in CT]
    assert absent.status == 404


async def test_what_is_absent_is_404(server, in_front_of, method):
    gateway = await in_front_of(server, method)
    misplaced = f"/studies/2.25.2/series/2.25.2.1/instances/{SERIES}.0"

    for path in ("/studies/9", f"/studies/{STUDY}/series/9", misplaced):
        assert (await gateway.get(path)).status == 404


@pytest.mark.parametrize(
    "search",
    [
        "/studies",
        "/studies?ModalitiesInStudy=RF",
        "/studies?StudyDate=20240101-",
        "/studies?PatientName=M%3Fller*",
        "/series?Modality=CT",
        f"/studies/{STUDY}/series",
        f"{IN_SERIES}/instances?InstanceNumber=7",
        "/instances?PatientID=P2",
    ],
)
async def test_a_search_agrees_with_a_folder(server, kind, in_front_of, serve_folder, search):
    # Neither gives a transfer syntax, and dcmqrscp keeps few attributes of an instance.
    unknown = {"00081190", "00083002"}
    if kind == "dcmqrscp":
        unknown |= {"00080016", "00280010", "00280011", "00280100"}

    async def results(gateway):
        rows = (await gateway.get(search)).json
        known = [{tag: row[tag] for tag in sorted(row.keys() - unknown)} for row in rows]
        return sorted(known, key=str)

    assert await results(await in_front_of(server, "get")) == await results(
        await serve_folder(*FILES)
    )


async def test_a_stored_instance_joins_its_cached_series(kind, in_front_of, method):
    (port,) = free_ports(1)
    with holding(kind, CT[:2], port) as server:
        gateway = await in_front_of(server, method, move_port=port)
        await gateway.get(IN_SERIES)

        assert (await gateway.store(CT[2])).status == 200
        assert contents((await gateway.get(IN_SERIES, AS_STORED)).bodies) == contents(CT[:3])


async def test_tls_carries_each_syntax_both_ways(tmp_path, in_front_of, method):
    (port,) = free_ports(1)
    theirs, ours = (Identity.create(tmp_path, name) for name in ("pacs", "gateway"))
    tls = {"ca": theirs.certificate, "certificate": ours.certificate, "key": ours.key}
    with holding("orthanc", [], port, tls=(theirs, ours)) as server:
        gateway = await in_front_of(server, method, move_port=port, tls=tls)
        distrustful = await in_front_of(server, "get", tls=tls | {"ca": ours.certificate})

        assert (await gateway.store(*ENCODED)).status == 200
        assert contents((await gateway.get(IN_SERIES, AS_STORED)).bodies) == contents(ENCODED)
        assert "TLS" in (await distrustful.get("/studies")).detail


async def fetch_from_afar(kind, in_front_of, method):
    """Check that a far series arrives whole, and return how many retrieves that took."""
    (port,) = free_ports(1)
    files = [instance(number) for number in range(120)]
    with holding(kind, files, port) as server, far_link(server.port, round_trip=0.03) as far:
        gateway = await in_front_of(server, method, port=far, move_port=port)

        assert contents((await gateway.get(IN_SERIES, AS_STORED)).bodies) == contents(files)
        return gateway.archive.health().metrics["retrieves_started_total"]


async def test_a_far_study_comes_whole_in_lists(in_front_of):
    assert await fetch_from_afar("orthanc", in_front_of, "get") > 2


# A move's own association is far, but its instances come straight to the listener.
# dcmqrscp lets no second retrieve begin while one is under way.
@pytest.mark.parametrize(
    ("peer", "service"), [("orthanc", "move"), ("dcmqrscp", "get"), ("dcmqrscp", "move")]
)
async def test_a_far_study_comes_whole_where_lists_gain_nothing(peer, in_front_of, service):
    assert await fetch_from_afar(peer, in_front_of, service) > 0


async def test_dcmqrscp_moves_the_jpeg_that_it_cannot_decompress(in_front_of):
    (port,) = free_ports(1)
    files = [CT[0], ENCODED[1], CT[2]]
    with dcmqrscp(files, modalities={"GATEWAY": port}, options=["+xy", "-xy"]) as server:
        gateway = await in_front_of(server, "move", move_port=port)

        assert contents((await gateway.get(IN_SERIES, AS_STORED)).bodies) == contents(files)


async def test_orthanc_serves_a_uid_of_75_characters(in_front_of, method):
    (port,) = free_ports(1)
    long = f"{SERIES}.{'7' * 66}"
    files = [CT[0], instance(1, SOPInstanceUID=long)]
    with holding("orthanc", files, port) as server:
        gateway = await in_front_of(server, method, move_port=port)

        assert (await gateway.get(f"{IN_SERIES}/instances/{long}/frames/1")).bodies == [
            files[1][-4096:]
        ]
        assert contents((await gateway.get(IN_SERIES, AS_STORED)).bodies) == contents(files)


async def test_a_move_that_orthanc_only_queues_is_waited_for(in_front_of):
    (port,) = free_ports(1)
    with holding("orthanc", CT, port, settings={"SynchronousCMove": False}) as server:
        gateway = await in_front_of(server, "move", move_port=port)

        assert (await gateway.get(f"{IN_SERIES}/instances/{SERIES}.0/frames/1")).status == 200
        assert contents((await gateway.get(IN_SERIES, AS_STORED)).bodies) == contents(CT)
