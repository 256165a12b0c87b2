"""A de-identified view resumes ZIPs and is pulled like any other archive."""

import zipfile
from io import BytesIO

import pytest
from pydicom import uid

from tests.support.export import command, manifest_of, scans
from tests.support.instances import PLANTED_NAME, read

VIEW = {"key": "0123456789abcdef" * 4}
FILES = scans("REAL-ID", "1.1", size=200, SOPClassUID=uid.CTImageStorage)
WITHHELD = scans("REAL-ID", "1.1", series=1, instances=1)


@pytest.mark.parametrize("kind", ["folder", "bucket"])
async def test_its_zip_resumes_on_another_replica(serve_folder, serve_bucket, start, kind):
    serve = serve_folder if kind == "folder" else serve_bucket
    first = await serve(*FILES, *WITHHELD, deidentify=VIEW)
    second = await start(archive=first.settings.archive, deidentify=VIEW)
    [found] = (await first.get("/studies")).json
    study = f"/studies/{found['0020000D']['Value'][0]}"
    whole = await first.get(study, "application/zip")
    headers = {"Range": "bytes=100000-", "If-Range": whole.headers["ETag"]}

    rest = await second.get(study, "application/zip", headers=headers)

    assert (rest.status, rest.body) == (206, whole.body[100_000:])
    with zipfile.ZipFile(BytesIO(whole.body)) as archive:
        pixels = [read(archive.read(name)).PixelData for name in archive.namelist()]
    assert sorted(pixels) == sorted(read(file).PixelData for file in FILES)


async def test_a_pull_by_its_settings_writes_nothing_real(tmp_path, out):
    (folder := tmp_path / "images").mkdir()
    for number, file in enumerate(FILES + WITHHELD):
        (folder / str(number)).write_bytes(file)
    (settings := tmp_path / "research.yaml").write_text(f"deidentify: {{key: {VIEW['key']}}}")

    status, output = await command(tmp_path, "pull", folder, "--config", settings, "--to", out)

    assert (status, "withheld" in output, len(manifest_of(out))) == (0, True, 4), output
    written = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file())
    assert not any(real.encode() in written for real in ("REAL-ID", PLANTED_NAME, "1.2.3.99."))


async def test_a_pull_by_a_real_id_says_where_real_ids_belong(tmp_path, out):
    (folder := tmp_path / "images").mkdir()
    (folder / "image").write_bytes(FILES[0])
    (settings := tmp_path / "research.yaml").write_text(f"deidentify: {{key: {VIEW['key']}}}")
    arguments = "--config", settings, "--match", "PatientID=REAL-ID", "--to", out

    status, output = await command(tmp_path, "pull", folder, *arguments)

    assert (status, "deidentify.cohort" in output) == (1, True), output
