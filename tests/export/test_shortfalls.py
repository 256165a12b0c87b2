"""`pull` and `warm` when an answer can't be whole: they get all that can be had, and say so."""

import json

import pytest

from gateway.export.warm import warm
from tests.support.export import by_path, export, files_in, manifest_of, proxy_of, pulled, scans

FILES = scans("A", "1.1", series=1, instances=5)
STRAYS = scans("B", "1.1", series=1, instances=2, SeriesInstanceUID="1.1.9", PatientName="Other")
SERIES = "/studies/1.1/series/1.1.1"


async def test_a_series_with_a_damaged_file_gives_the_rest_in_one_answer(serve_folder, out):
    gateway = await serve_folder(*FILES[:4], FILES[4][:-10])

    async with proxy_of(gateway.url) as proxy:
        report, said = await pulled(proxy.url, out)

    assert (report.is_complete, files_in(out)) == (False, by_path(FILES[:4]))
    assert proxy.retrieves == [SERIES, SERIES]
    assert "were left out: 1." in said
    assert "Series 1.1.1: The service sent only a part" in said


async def test_warm_reads_what_is_intact_of_a_series(serve_folder):
    gateway = await serve_folder(*FILES[:4], FILES[4][:-10])

    report, _ = await export(warm, gateway.url)

    assert (report.is_complete, report.fetched, report.missing) == (False, 4, 0)


@pytest.mark.parametrize("is_retrieve", [True, False], ids=["retrieve", "search"])
async def test_206_from_any_service_means_incomplete(serve_folder, out, is_retrieve):
    def partial(answer):
        if answer.is_retrieve is is_retrieve:
            answer.status = 206

    async with proxy_of((await serve_folder(*FILES)).url, partial) as proxy:
        report, said = await pulled(proxy.url, out)

    assert (report.is_complete, "(206)" in said, files_in(out)) == (False, True, by_path(FILES))


@pytest.mark.parametrize("status", [503, 429])
@pytest.mark.parametrize("refusals", [2, 3])
async def test_a_busy_service_is_asked_again_for_the_series_and_for_no_instance(
    serve_folder, out, status, refusals
):
    def busy(answer):
        if answer.is_retrieve and len(proxy.retrieves) <= refusals:
            answer.status, answer.body = status, b"Busy"

    async with proxy_of((await serve_folder(*FILES)).url, busy) as proxy:
        report, _ = await pulled(proxy.url, out, retries=2)

    assert proxy.retrieves == [SERIES] * 3
    assert (report.fetched, report.missing) == ((5, 0) if refusals == 2 else (0, 5))
    assert {row["status"] for row in manifest_of(out)} == {"ok" if refusals == 2 else "missing"}


@pytest.mark.parametrize("match", [[], ["StudyInstanceUID=1.1"], ["Modality=CT"], ["PatientID=?"]])
async def test_a_study_of_two_patients_is_never_pulled_as_one(serve_folder, out, match):
    gateway = await serve_folder(*FILES, *STRAYS)

    report, said = await pulled(gateway.url, out, match=match)
    warmed, _ = await export(warm, gateway.url, match=match)

    assert (report.is_complete, warmed.is_complete) == (False, False)
    assert "Study 1.1: It holds more than one patient, so it is not one study" in said
    assert [row["PatientID"] for row in manifest_of(out)] == [*"AAAAABB"]


@pytest.mark.parametrize("without", [[], ["PatientID"]], ids=["matches", "ignores the key"])
@pytest.mark.parametrize(("patient", "files"), [("A", FILES), ("B", STRAYS)], ids="AB")
async def test_each_of_its_patients_gets_just_their_own(serve_folder, out, patient, files, without):
    gateway = await serve_folder(*FILES, *STRAYS)

    async with proxy_of(gateway.url, without=without) as proxy:
        report, said = await pulled(proxy.url, out, match=[f"PatientID={patient}"])

    assert (report.is_complete, files_in(out)) == (True, by_path(files)), said


def files_all_under_one_patient(answer):
    """As a PACS does, whose searches know one patient for each study."""
    if not answer.is_retrieve and answer.status == 200:
        own = {"00100020": {"vr": "LO", "Value": ["A"]}, "00100010": {"vr": "PN"}}
        answer.body = json.dumps([each | own for each in json.loads(answer.body)]).encode()


async def test_a_file_of_another_patient_than_was_listed_is_noticed(serve_folder, tmp_path):
    gateway = await serve_folder(*FILES, *STRAYS)

    async with proxy_of(gateway.url, files_all_under_one_patient) as proxy:
        own, said = await pulled(proxy.url, tmp_path / "a", match=["PatientID=A"])
        assert not any("/instances/" in path for path in proxy.retrieves)
        whole, _ = await pulled(proxy.url, tmp_path / "all")

    assert (own.missing, files_in(tmp_path / "a")) == (2, by_path(FILES))
    assert "Series 1.1.9: Files that name another patient were left out" in said
    assert not whole.is_complete
