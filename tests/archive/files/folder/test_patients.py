"""Files that share a study but not a patient never pass for one patient's."""

import pytest

from tests.archive.files.folder.helpers import uids, until_listed, values
from tests.support.instances import dataset

PATIENT_ID, INSTANCES_IN_STUDY = "00100020", "00201208"


@pytest.mark.parametrize("series_of_b", ["1.2.3.2", "1.2.3.1"])
async def test_each_patient_id_finds_its_own(serve_folder, series_of_b):
    own = {
        "A": [dataset(PatientID="A"), dataset(PatientID="A")],
        "B": [dataset(PatientID="B", PatientName="Other", SeriesInstanceUID=series_of_b)],
    }
    gateway = await serve_folder(*own["A"], *own["B"])

    for patient, instances in own.items():
        assert values(await gateway.get(f"/instances?PatientID={patient}")) == uids(instances)
        study = await gateway.get(f"/studies?PatientID={patient}")
        assert values(study, INSTANCES_IN_STUDY) == [len(instances)]
        assert values(await gateway.get(f"/series?PatientID={patient}"), PATIENT_ID) == [patient]
    assert values(await gateway.get("/instances?PatientName=Other")) == uids(own["B"])
    shown = (await gateway.get("/instances")).json
    assert sorted((r[PATIENT_ID]["Value"][0], r["00080018"]["Value"][0]) for r in shown) == [
        (patient, uid) for patient, instances in own.items() for uid in uids(instances)
    ]


async def test_the_study_is_refused_and_listed_until_it_is_fixed(serve_folder):
    kept, other = dataset(PatientID="A"), dataset(StudyInstanceUID="9")
    gateway = await serve_folder(kept, other, dataset(PatientID="B", SeriesInstanceUID="1.2.3.2"))

    assert "[several-patients]" in (await gateway.get("/studies")).headers["Warning"]
    assert (await gateway.get("/studies/1.2.3")).status == 409
    assert "Warning" not in (await gateway.get("/studies?StudyInstanceUID=9")).headers
    reasons = [reason async for _, reason in gateway.archive.skipped_files()]
    assert ["another patient" in reason for reason in reasons] == [True, True]
    assert gateway.archive.health().metrics["index_studies"] == 2
    max(gateway.folder.iterdir()).unlink()
    await until_listed(gateway, kept, other)
    assert (await gateway.get("/studies/1.2.3")).status == 200


@pytest.mark.parametrize("series", ["1.2.3.0", "1.2.3.1"])
async def test_an_instance_without_a_patient_id_is_no_other_patient(serve_folder, series):
    gateway = await serve_folder(dataset(PatientID=None, SeriesInstanceUID=series), dataset())

    reply = await gateway.get("/studies?PatientID=P1")

    assert (values(reply, INSTANCES_IN_STUDY), "Warning" in reply.headers) == ([2], False)


@pytest.mark.parametrize("series_of_y", ["1.2.3.2", "1.2.3.1"])
async def test_one_id_from_two_issuers_is_two_patients(serve_folder, series_of_y):
    own = {
        "X": dataset(IssuerOfPatientID="X"),
        "Y": dataset(IssuerOfPatientID="Y", SeriesInstanceUID=series_of_y),
    }
    gateway = await serve_folder(*own.values())

    for issuer, ds in own.items():
        reply = await gateway.get(f"/instances?PatientID=P1&IssuerOfPatientID={issuer}")
        assert values(reply) == uids([ds])
        assert "[several-patients]" in reply.headers["Warning"]
    assert values(await gateway.get("/instances?PatientID=P1")) == uids(own.values())


@pytest.mark.parametrize("series", ["1.2.3.0", "1.2.3.1", "1.2.3.2"])
async def test_an_instance_without_an_issuer_is_no_other_patient(serve_folder, series):
    gateway = await serve_folder(dataset(SeriesInstanceUID=series), dataset(IssuerOfPatientID="X"))

    reply = await gateway.get("/studies?PatientID=P1&IssuerOfPatientID=X")

    assert (values(reply, INSTANCES_IN_STUDY), "Warning" in reply.headers) == ([2], False)


@pytest.mark.parametrize("series", ["1.2.3.1", "1.2.3.2"])
async def test_one_person_with_two_ids_has_one_study_that_either_finds(serve_folder, series):
    born = {"PatientBirthDate": "19700101"}
    files = dataset(PatientID="A", **born), dataset(PatientID="B", SeriesInstanceUID=series, **born)
    gateway = await serve_folder(*files)

    for keys in "", "?PatientID=A", "?PatientID=B", "?PatientID=*B":
        study = await gateway.get(f"/studies{keys}")
        assert (values(study, INSTANCES_IN_STUDY), "Warning" in study.headers) == ([2], False)
        assert values(await gateway.get(f"/instances{keys}")) == uids(files)
    assert [reason async for reason in gateway.archive.skipped_files()] == []


async def test_without_an_id_another_name_is_another_patient(serve_folder):
    own, other = dataset(), dataset(PatientID=None, PatientName="Other^Olga")
    gateway = await serve_folder(own, other)

    reply = await gateway.get("/instances?PatientID=P1")

    assert (values(reply), "[several-patients]" in reply.headers["Warning"]) == (uids([own]), True)


async def test_an_id_is_never_found_under_the_issuer_of_another(serve_folder):
    named = [("111", None), ("222", "B"), ("222", "C")]
    gateway = await serve_folder(
        *(
            dataset(
                PatientID=id_,
                IssuerOfPatientID=by,
                SeriesInstanceUID=f"1.{n}",
                PatientBirthDate="19700101",
            )
            for n, (id_, by) in enumerate(named)
        )
    )

    for keys, status in ("111&IssuerOfPatientID=B", 204), ("222&IssuerOfPatientID=C", 200):
        assert (await gateway.get(f"/studies?PatientID={keys}")).status == status
    assert values(await gateway.get("/instances"), PATIENT_ID) == ["111", "222", "222"]


async def test_a_series_of_nobody_is_listed_once(serve_folder):
    nobody = {"PatientID": None, "PatientName": None}
    files = (
        dataset(PatientID="A"),
        dataset(**nobody),
        dataset(PatientID="B", SeriesInstanceUID="1.2.3.2"),
        dataset(**nobody, SeriesInstanceUID="1.2.3.3"),
    )

    assert values(await (await serve_folder(*files)).get("/instances")) == uids(files)
