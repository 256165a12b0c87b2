"""The doctor finds settings that work, or says what stands in the way."""

import re
import shutil
import tempfile
from io import StringIO

import pytest
from pydicom import examples
from rich.console import Console

from gateway.cli.demo_pacs import embedded_pacs
from gateway.cli.doctor import doctor
from gateway.cli.settings import gather, load
from gateway.config.document import Document
from gateway.dicom.describe.layout import Target
from gateway.dicom.query import Level
from tests.archive.pacs.helpers import fetch_all, search
from tests.dimse.helpers import STUDY, instance


@pytest.fixture
def examine(pacs, tmp_path):
    """Returns the verdicts, all that was printed, and the printed settings as they load."""

    async def run(archive=None):
        address = {"host": "127.0.0.1", "port": pacs.port, "move_port": port, "timeout": 5}
        settings = Document()
        settings.data = {"archive": archive or {"pacs": address}, "state_dir": tmp_path / "state"}
        output = StringIO()
        works = await doctor(settings, Console(file=output, width=400))
        text, file = output.getvalue(), tmp_path / "printed.yaml"
        file.write_text(text)
        verdicts = dict(re.findall(r"^# (\w+) +(ok|warning|failed|skipped)", text, re.MULTILINE))
        return verdicts, text, load(file).archive if works else None

    port = pacs.destinations["GATEWAY"]
    return run


async def test_a_sound_pacs_passes_and_nothing_of_a_patient_shows(pacs, examine):
    verdicts, text, archive = await examine()

    assert verdicts == dict.fromkeys(["connect", "echo", "find", "get", "move", "repeat"], "ok")
    assert (archive.pacs.retrieve, archive.pacs.port) == ("get", pacs.port)
    assert not re.search(f"Doe|P1|{re.escape(STUDY)}", text)
    assert not pacs.asked("store")


async def test_it_works_without_a_temporary_folder(examine, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))

    verdicts, _, _ = await examine()

    assert set(verdicts.values()) == {"ok"}


async def test_on_a_terminal_the_table_is_no_comment(pacs, tmp_path):
    pacs.ae_title, output = "OTHER", StringIO()
    settings = gather(archive=f"dicom://PACS@127.0.0.1:{pacs.port}")

    await doctor(settings, Console(file=output, force_terminal=True, color_system=None))

    assert re.search("^connect +failed", output.getvalue(), re.MULTILINE)


async def test_a_pacs_without_get_is_set_to_move(pacs, examine):
    pacs.get = False

    verdicts, _, archive = await examine()

    assert (verdicts["get"], verdicts["move"], archive.pacs.retrieve) == ("failed", "ok", "move")


async def test_a_pacs_that_lists_only_studies_is_still_tried(pacs, examine):
    def refuse_lower_levels(request):
        lower = request.verb == "find" and request.level != "STUDY"
        pacs.statuses = {"find": 0xC000} if lower else {}

    pacs.hook = refuse_lower_levels

    verdicts, _, archive = await examine()

    assert (verdicts["find"], verdicts["get"], archive.pacs.retrieve) == ("warning", "ok", "get")


async def test_an_unregistered_destination_gets_its_fix(pacs, examine):
    pacs.get, port = False, pacs.destinations.pop("GATEWAY")

    _, text, archive = await examine()

    assert f"Register AE title GATEWAY at host 127.0.0.1, port {port}" in text
    assert archive is None


async def test_a_wrong_title_stops_at_the_first_check(pacs, examine):
    pacs.ae_title = "OTHER"

    verdicts, text, _ = await examine()

    assert verdicts == {"connect": "failed"}
    assert "Correct ae_title" in text


async def test_retrieves_that_differ_are_warned_of(pacs, examine):
    pacs.hook = lambda _: pacs.add(instance(0, ImageComments=str(len(pacs.requests))))

    verdicts, _, archive = await examine()

    assert verdicts["repeat"] == "warning"
    assert archive


async def test_a_folder_is_read_and_indexed(examine, tmp_path):
    folder = tmp_path / "folder"
    assert (await examine({"folder": folder}))[0] == {"read": "failed"}
    folder.mkdir()
    (folder / "image").write_bytes(instance(0))

    verdicts, _, archive = await examine({"folder": folder})

    assert (verdicts, archive.folder) == ({"read": "ok", "index": "ok"}, folder)


async def test_the_demo_pacs_serves_its_folder(running, tmp_path):
    (folder := tmp_path / "examples").mkdir()
    for name in ("ct", "jpeg2k", "rt_plan", "ybr_color"):
        shutil.copyfile(examples.get_path(name), folder / name)

    with embedded_pacs(folder) as (title, port):
        async with running(ae_title=title, port=port) as archive:
            studies, _ = await search(archive, Level.STUDY)
            found = [await fetch_all(archive, Target(*s["0020000D"]["Value"])) for s in studies]

    assert list(map(len, found)) == [1] * 4


async def test_a_pacs_without_move_is_told_that_get_will_do(pacs, examine):
    pacs.move = False

    _, text, archive = await examine()

    assert re.search("Model - MOVE.* C-GET works, so this isn't needed", text)
    assert archive.pacs.retrieve == "get"
