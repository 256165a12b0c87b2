"""Broken downloads end whole: a ZIP with curl, and `pull` from Orthanc's DICOMweb."""

import asyncio
import zipfile
from hashlib import sha256

import pytest

from tests.support.export import by_path, files_in, kill_a_pull_and_run_it_again, pulled, scans
from tests.support.instances import PLANTED_NAME
from tests.support.peers import orthanc, program

FIRST = {"AccessionNumber": "A-2", "StudyDate": "20240131", "StudyDescription": "Head, neck"}
SECOND = {"AccessionNumber": "A 2", "StudyDate": "20200101", "StudyDescription": "Head"}
FILES = [
    *scans("007", "1.1", instances=5, size=512, **FIRST),
    *scans("7", "1.2", instances=5, size=512, **SECOND),
]


@pytest.fixture(scope="module")
def peer():
    with orthanc(dicomweb=True) as running:
        for file in FILES:
            running.add(file)
        yield running


async def curl(url, *options, stdout=None):
    arguments = "--silent", "--fail", "--noproxy", "*", *map(str, options), url
    return await asyncio.create_subprocess_exec(program("curl"), *arguments, stdout=stdout)


async def test_curl_resumes_a_zip_on_another_replica(serve_folder, start, tmp_path):
    first = await serve_folder(*FILES)
    second = await start(archive={"folder": first.folder})
    study, path = "/studies/1.1?accept=application/zip", tmp_path / "study.zip"
    whole = (await first.get(study)).body
    broken = await curl(first.url + study, stdout=asyncio.subprocess.PIPE)
    path.write_bytes(await broken.stdout.readexactly(700_000))
    broken.kill()
    await broken.communicate()
    assert path.stat().st_size < len(whole)

    resumed = await curl(second.url + study, "-C", "-", "-o", path)

    assert await resumed.wait() == 0
    assert sha256(path.read_bytes()).digest() == sha256(whole).digest()
    with zipfile.ZipFile(path) as archive:
        assert [archive.read(name) for name in archive.namelist()] == FILES[:10]


async def test_a_pull_from_orthanc_that_was_killed_ends_whole(peer, tmp_path):
    await kill_a_pull_and_run_it_again(peer.dicomweb, FILES, tmp_path)


@pytest.mark.parametrize(
    ("selection", "files"),
    [
        ({"rows": "Patient ID\n007"}, FILES[:10]),
        ({"rows": "accession\nA 2"}, FILES[10:]),
        ({"match": ["StudyDescription=Head, neck"]}, FILES[:10]),
        ({"match": [f"PatientName={PLANTED_NAME}", "PatientID=0*"]}, FILES[:10]),
        ({"match": ["Modality=CT", "StudyDate=20240101-today"]}, FILES[:5]),
        ({"match": ["PatientID=7", "InstanceNumber=2"]}, FILES[11:12]),
    ],
)
async def test_orthanc_gives_exactly_the_selection(peer, tmp_path, selection, files):
    report, said = await pulled(peer.dicomweb, tmp_path, **selection)

    assert (report.is_complete, said) == (True, "")
    assert files_in(tmp_path) == by_path(files)
