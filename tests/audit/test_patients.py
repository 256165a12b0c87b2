"""The audit trail names the patient of whatever was answered, however it was answered."""

import os
from contextlib import suppress

import aiohttp
import pytest
from pydicom import uid

from gateway.archive.files.resolver import FileResolver
from gateway.web.dicomweb.routes import ROUTES, WADO_URI
from tests.support.gateway import eventually
from tests.support.instances import SERIES, STUDY, dataset, image, path_of, read, to_bytes
from tests.support.raw_clients import audit_lines, bearer, connection, large_instance, request

PATIENT_ID = "00100020"


@pytest.fixture
def trail(tmp_path):
    return tmp_path / "audit.jsonl"


def of_patient(patient, study=STUDY, **attributes):
    uids = {"StudyInstanceUID": study, "SeriesInstanceUID": f"{study}.1"}
    return image(b"1234", PatientID=patient, **uids, **attributes)


async def line_of(reply, trail):
    """The audit line of a response."""

    async def found():
        lines = await audit_lines(trail, 1)
        return [line for line in lines if line["request_id"] == reply.headers["X-Request-Id"]]

    [line] = await eventually(found)
    return line


async def test_every_route_that_reads_names_its_transaction_and_patient(serve, trail):
    instance = of_patient("P7")
    gateway = await serve(instance, audit={"file": trail})
    uri = (await gateway.metadata(path_of(instance)))["7FE00010"]["BulkDataURI"]
    version, path = uri.split("/")[-2:]
    named = {"study": STUDY, "series": SERIES, "instance": instance.SOPInstanceUID, "frames": 1}
    by_uri = "?requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={instance}"
    expected = {}

    for route in (route for route in ROUTES if route.method == "GET"):
        url = route.path + by_uri * (route.path == WADO_URI)
        url = url.format(**named, version=version, path=path)
        replies = [await gateway.get(url), await gateway.get(url, method="HEAD")]
        if etag := replies[0].headers.get("ETag"):
            replies.append(await gateway.get(url, headers={"If-None-Match": etag}))
        assert [reply.status for reply in replies] == [200, 200, 304][: len(replies)], route.name
        expected |= {reply.headers["X-Request-Id"]: (route.name, ["P7"]) for reply in replies}

    _, *lines = await audit_lines(trail, 1 + len(expected))
    assert {a["request_id"]: (a["transaction"], a["patients"]) for a in lines} == expected


async def test_a_search_names_only_the_patients_on_its_page(serve, trail):
    instances = [of_patient(f"P{n}", f"1.{n}") for n in range(4)]
    gateway = await serve(*instances, audit={"file": trail})

    reply = await gateway.get("/studies?offset=1&limit=2")

    shown = sorted(result[PATIENT_ID]["Value"][0] for result in reply.json)
    assert len(shown) == 2
    assert (await line_of(reply, trail))["patients"] == shown


@pytest.mark.parametrize("studies", [{}, {"studies": ["1.1"]}], ids=["all", "confined"])
async def test_a_search_names_a_patient_whom_its_results_leave_out(serve, trail, studies):
    auth = {"tokens": [{"token": "secret", **studies}]}
    instances = of_patient("A", "1.1"), of_patient("B", "1.2")
    gateway = await serve(*instances, auth=auth, audit={"file": trail})

    for path in ("/studies/1.1/series", "/studies/1.1/series/1.1.1/instances"):
        reply = await gateway.get(path, headers=bearer("secret"))

        assert PATIENT_ID not in reply.json[0]
        assert (await line_of(reply, trail))["patients"] == ["A"]


def one_person_with_two_ids():
    return [of_patient(each, PatientBirthDate="19700101") for each in "AB"]


async def test_a_study_that_is_refused_for_its_two_patients_names_none(serve_folder, trail):
    gateway = await serve_folder(of_patient("A"), of_patient("B"), audit={"file": trail})

    line = await line_of(await gateway.get(f"/studies/{STUDY}"), trail)

    assert (line["status"], line["studies"], line["patients"]) == (409, [STUDY], [])


async def test_a_study_under_two_ids_names_both_each_time(serve, trail):
    gateway = await serve(*one_person_with_two_ids(), audit={"file": trail})

    for path in ("", "/metadata", "/metadata", "/rendered", "/pixeldata"):
        reply = await gateway.get(f"/studies/{STUDY}{path}")

        assert (await line_of(reply, trail))["patients"] == ["A", "B"]


async def test_a_cached_answer_names_its_patients_and_reads_no_instance(
    serve_folder, trail, monkeypatch
):
    gateway = await serve_folder(*one_person_with_two_ids(), audit={"file": trail})
    path = f"/studies/{STUDY}/metadata"
    first = await gateway.get(path)
    monkeypatch.setattr(FileResolver, "instances", lambda *_: pytest.fail("It was read again."))

    cached = await gateway.get(path)
    unchanged = await gateway.get(path, headers={"If-None-Match": first.headers["ETag"]})

    assert (cached.body, unchanged.status) == (first.body, 304)
    for reply in (cached, unchanged):
        assert (await line_of(reply, trail))["patients"] == ["A", "B"]


async def test_a_corrected_patient_id_is_recorded_from_then_on(serve_folder, trail):
    instance = of_patient("wrong")
    gateway = await serve_folder(instance, audit={"file": trail})
    await gateway.get(f"/studies/{STUDY}/metadata")

    instance.PatientID = "corrected"
    [file] = gateway.folder.iterdir()
    file.write_bytes(to_bytes(instance))
    reply = await gateway.get(f"/studies/{STUDY}/metadata")

    assert (await line_of(reply, trail))["patients"] == ["corrected"]


async def test_a_merge_that_keeps_a_files_size_and_time_is_recorded(serve_folder, trail):
    gateway = await serve_folder(instance := of_patient("OLD1"), audit={"file": trail})
    await gateway.get(f"/studies/{STUDY}")
    [file] = gateway.folder.iterdir()
    before = file.stat()

    file.write_bytes(to_bytes(instance).replace(b"OLD1", b"NEW1"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    reply = await gateway.get(f"/studies/{STUDY}")

    assert [read(body).PatientID for body in reply.bodies] == ["NEW1"]
    assert (await line_of(reply, trail))["patients"] == ["NEW1"]


async def test_after_a_merge_in_a_pacs_each_line_names_whom_its_answer_did(serve_pacs, trail):
    gateway = await serve_pacs(instance := of_patient("OLD"), audit={"file": trail})
    await gateway.get(f"/studies/{STUDY}")

    instance.PatientID = "NEW"
    gateway.pacs.add(to_bytes(instance))

    for path in f"/studies/{STUDY}", path_of(instance):
        reply = await gateway.get(path)
        sent = [read(body).PatientID for body in reply.bodies]
        assert (await line_of(reply, trail))["patients"] == sent


@pytest.mark.parametrize(
    ("attributes", "patients"),
    [
        ({"PatientID": "Ж-1", "SpecificCharacterSet": "ISO_IR 144"}, ["Ж-1"]),
        ({"PatientID": " 007 ", "syntax": uid.ImplicitVRLittleEndian}, ["007"]),
        ({"PatientID": None}, []),
    ],
)
async def test_a_search_and_a_retrieve_spell_a_patient_alike(serve, trail, attributes, patients):
    instance = dataset(**attributes)
    gateway = await serve(instance, audit={"file": trail})

    for path in ("/studies", path_of(instance)):
        assert (await line_of(await gateway.get(path), trail))["patients"] == patients


async def test_an_upload_names_the_patients_of_what_was_stored_or_refused(serve, trail):
    gateway = await serve(writable=True, audit={"file": trail})
    uploads = to_bytes(of_patient("A")), to_bytes(of_patient("B", "1.9"))

    reply = await gateway.store(*uploads, path=f"/studies/{STUDY}")

    assert reply.status == 202
    assert (await line_of(reply, trail))["patients"] == ["A", "B"]


async def test_a_download_that_was_given_up_names_its_patient(serve, trail):
    gateway = await serve(large_instance(), audit={"file": trail})

    async with connection(gateway.url, request(f"/studies/{STUDY}")) as receive:
        await receive()

    [line] = await audit_lines(trail, 1)
    assert (line["complete"], line["patients"]) == (False, ["P1"])


async def test_a_study_that_the_pacs_broke_off_names_its_patient(serve_pacs, trail):
    gateway = await serve_pacs(large_instance(), audit={"file": trail})
    gateway.pacs.abort_after(size=8 << 20, times=100)

    with suppress(aiohttp.ClientError):
        await gateway.get(f"/studies/{STUDY}")

    [line] = await audit_lines(trail, 1)
    assert line["status"] >= 500 or not line["complete"]
    assert line["patients"] == ["P1"]


async def test_a_request_that_failed_after_its_instance_was_found_names_its_patient(serve, trail):
    instance = of_patient("A")
    gateway = await serve(instance, audit={"file": trail})

    reply = await gateway.get(f"{path_of(instance)}/frames/9")

    assert reply.status >= 400
    assert (await line_of(reply, trail))["patients"] == ["A"]
