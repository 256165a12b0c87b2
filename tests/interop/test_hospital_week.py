"""A hospital's week in Orthanc, in real time and with default settings."""

import json

import pytest

from tests.dimse.helpers import STUDY, instance
from tests.support.gateway import AS_STORED
from tests.support.hospital import Hospital
from tests.support.instances import to_bytes
from tests.support.peers import free_ports, orthanc


class OrthancSite:
    """Orthanc files a study under its first instance's patient, so a correction deletes first."""

    def __init__(self, peer):
        self.peer, self.ids = peer, {}

    def put(self, instances):
        self.delete(*(each for each in instances if each.SOPInstanceUID in self.ids))
        for each in instances:
            self.ids[each.SOPInstanceUID] = self.peer.add(to_bytes(each))

    def delete(self, *instances):
        ids = [self.ids.pop(each.SOPInstanceUID) for each in instances]
        self.peer.rest("/tools/bulk-delete", json.dumps({"Resources": ids}).encode())

    reject = delete


@pytest.mark.timeout(300)
async def test_no_answer_is_stale_mixed_or_short(start):
    with orthanc(settings={"LimitFindResults": 10, "LimitFindInstances": 10}) as peer:
        hospital = Hospital(1, OrthancSite(peer), 10)
        address = {"host": "127.0.0.1", "port": peer.port, "ae_title": peer.ae_title}

        await hospital.week(await start(archive={"pacs": address}))

    assert hospital.checked > 250


async def test_a_forbidden_c_get_gives_way_to_c_move(start):
    [port] = free_ports(1)
    gateway = {"AET": "GATEWAY", "Host": "127.0.0.1", "Port": port, "AllowGet": False}
    forbidding = {"DicomAlwaysAllowGet": False, "DicomModalities": {"GATEWAY": gateway}}
    with orthanc(settings=forbidding) as peer:
        peer.add(instance(0))
        address = {"host": "127.0.0.1", "port": peer.port, "ae_title": peer.ae_title}
        served = await start(archive={"pacs": address | {"move_port": port}})

        assert len((await served.get(f"/studies/{STUDY}", AS_STORED)).parts) == 1


async def test_two_patients_under_one_study_uid_are_kept_apart(start):
    with orthanc() as peer:
        peer.add(instance(0))
        peer.add(instance(1, PatientID="P2", PatientName="Roe^Rick", SeriesInstanceUID="2.25.1.2"))
        address = {"host": "127.0.0.1", "port": peer.port, "ae_title": peer.ae_title}
        gateway = await start(archive={"pacs": address, "writable": True})
        elsewhere = instance(0, StudyInstanceUID="2.25.7", SeriesInstanceUID="2.25.7.1")

        assert (await gateway.get(f"/studies/{STUDY}", AS_STORED)).status == 409
        [series] = (await gateway.get("/series?PatientID=P2")).json
        assert series["0020000E"]["Value"] == ["2.25.1.2"]
        assert len((await gateway.get(series["00081190"]["Value"][0], AS_STORED)).parts) == 1
        assert (await gateway.store(elsewhere)).status == 409
