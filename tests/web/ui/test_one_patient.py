"""`/ohif/studies` and `/ohif/priors`, which keep the viewer to one patient."""

import pytest

from tests.support.instances import dataset
from tests.support.raw_clients import audit_lines, bearer


def study(number, patient="P1", issuer=None, born=None, series=1):
    uids = {"StudyInstanceUID": f"1.2.{number}", "SeriesInstanceUID": f"1.2.{number}.{series}"}
    return dataset(PatientID=patient, IssuerOfPatientID=issuer, PatientBirthDate=born, **uids)


@pytest.fixture
def viewer(tmp_path):
    (tmp_path / "index.html").write_text("<html></html>")
    return {"folder": tmp_path}


async def ask(gateway, search, *numbers, **options):
    uids = ",".join(f"1.2.{number}" for number in numbers)
    return await gateway.get(f"{gateway.root}/ohif/{search}?StudyInstanceUIDs={uids}", **options)


def numbers_in(reply):
    uids = (found["0020000D"]["Value"][0] for found in reply.json["studies"])
    return sorted(int(uid.rpartition(".")[2]) for uid in uids)


async def test_priors_are_those_of_the_same_person(serve, viewer):
    gateway = await serve(
        *(study(1, issuer="NORTH"), study(2, issuer="NORTH"), study(3, issuer="SOUTH"), study(4)),
        *(study(5, "P2", born="19500101"), study(6, "P2", born="19800101"), study(7, "P2")),
        *(study(8, ""), study(9, "")),
        *(study(10, "P*"), study(11, "P*"), study(12, "P?"), study(13, "*")),
        viewer=viewer,
    )
    expected = {1: [1, 2, 4], 3: [3, 4], 4: [4], 5: [5, 7], 7: [7]}
    expected |= {8: [8], 10: [10, 11], 12: [12], 13: [13], 99: []}

    replies = {number: await ask(gateway, "priors", number) for number in expected}

    assert {number: numbers_in(reply) for number, reply in replies.items()} == expected
    assert [number for number, reply in replies.items() if reply.json["warnings"]] == [4, 7]
    assert numbers_in(await ask(gateway, "priors", 4, 3)) == [3, 4]


async def test_studies_of_two_people_are_refused(serve_folder, viewer):
    gateway = await serve_folder(
        *(study(1, issuer="NORTH"), study(2), study(3, issuer="SOUTH")),
        *(study(4), study(4, "P2", series=2)),
        viewer=viewer,
    )
    assert numbers_in(await ask(gateway, "studies", 1, 2)) == [1, 2]
    for numbers in [1, 3], [2, 1, 3], [4]:
        reply = await ask(gateway, "studies", *numbers)
        assert (reply.status, reply.json["reason"]) == (409, "several-patients")
    assert (await ask(gateway, "studies")).status == 400


async def test_priors_keep_to_the_callers_scope_and_are_audited(serve, viewer, tmp_path):
    auth = {"tokens": [{"token": "one", "studies": ["1.2.1", "1.2.2"]}]}
    audit = {"file": tmp_path / "audit.jsonl"}
    gateway = await serve(study(1), study(2), study(3), viewer=viewer, auth=auth, audit=audit)

    assert numbers_in(await ask(gateway, "priors", 1, headers=bearer("one"))) == [1, 2]

    [line] = await audit_lines(audit["file"], 1)
    assert (line["studies"], line["patients"]) == (["1.2.1", "1.2.2"], ["P1"])
