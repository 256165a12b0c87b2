"""The settings and the commands of several archives."""

import json
import os
import re
import subprocess
from urllib.request import urlopen

import pytest
import yaml

import gateway
from gateway.cli.settings import load
from tests.support.gateway import COMMAND, gateway_process
from tests.support.instances import dataset, image, to_bytes
from tests.support.pacs import Pacs
from tests.support.peers import free_ports

PACS = {"pacs": {"host": "pacs.example"}}


@pytest.mark.parametrize(
    ("archives", "problem"),
    [
        ({}, "archive is not set"),
        ([{"folder": "a"}], "archives must be a section"),
        ({"a": None}, "archives.a "),
        ({"a": {}}, "archives.a is not set"),
        ({"../a": PACS}, "must have names of 1 to 63 letters"),
        ({"a": PACS, "A": {"folder": "a"}}, "archives.A is too like the name a"),
        ({"a": PACS, "b": PACS}, "archives.b is the same archive as a"),
        ({"a": PACS | {"requierd": False}}, "archives.a.required"),
        ({"a": PACS | {"folder": "a"}}, "archives.a has both folder and pacs"),
        (
            {"a": PACS | {"writable": True}, "b": {"folder": "b", "writable": True}},
            "archives.b is writable, and so is a",
        ),
        (
            {name: {"pacs": {"host": name, "move_port": 11112}} for name in "ab"},
            "archives.b has the move_port of a",
        ),
    ],
)
def test_archives_that_cannot_be_joined_are_refused(archives, problem):
    with pytest.raises(gateway.SetupError) as refusal:
        gateway.load_settings({"archives": archives})

    assert problem in str(refusal.value)


def test_archive_and_archives_exclude_each_other():
    with pytest.raises(gateway.SetupError, match="is set, and so is archive"):
        gateway.load_settings({"archive": PACS, "archives": {"a": {"folder": "a"}}})


def test_arguments_are_named_for_their_kinds_and_keep_their_order():
    arguments = ["notes", "dicom://MAIN@127.0.0.1:4242", "s3://images/ct", "imports"]

    settings = load(archive=arguments, environment={}, writable=True, calling_ae_title="US")

    assert list(settings.archives) == ["folder", "pacs", "s3", "folder-2"]
    assert [section.writable for section in settings.archives.values()] == [1, 0, 0, 0]
    assert settings.archives["pacs"].pacs.calling_ae_title == "US"
    assert len({settings.state_folder(name) for name in settings.archives}) == 4


def test_the_environment_overrides_one_archive_and_keeps_the_order(tmp_path):
    file = tmp_path / "gateway.yaml"
    file.write_text("archives:\n  z: {folder: notes}\n  Old-PACS: {pacs: {host: old.example}}\n")

    settings = load(file, environment={"GATEWAY_ARCHIVES__OLD_PACS__REQUIRED": "false"})

    assert [(name, each.required) for name, each in settings.archives.items()] == [
        ("z", True),
        ("Old-PACS", False),
    ]
    assert settings.archives["z"].folder == tmp_path / "notes"


def test_one_argument_replaces_the_archives_of_the_file(tmp_path):
    file = tmp_path / "gateway.yaml"
    file.write_text("archives:\n  a: {folder: notes}\n")

    assert list(load(file, archive=["images"], environment={}).members) == [""]


async def test_a_folder_must_not_hold_the_cache_of_a_pacs(tmp_path):
    archives = {"files": {"folder": tmp_path}, "main": PACS}
    settings = gateway.load_settings({"archives": archives, "state_dir": tmp_path / "state"})

    with pytest.raises(gateway.SetupError, match="state of archive main would lie in the folder"):
        async with gateway.running(settings):
            pass


async def test_the_gateway_starts_while_archives_are_down(start, new_bucket, tmp_path):
    (tmp_path / "files").mkdir()
    lake = await new_bucket()
    lake.down = 503, "ServiceUnavailable"
    archives = {
        "files": {"folder": tmp_path / "files"},
        "main": {"pacs": {"host": "127.0.0.1", "port": free_ports(1)[0]}},
        "lake": {"s3": lake.settings(), "required": False},
    }

    reply = await (await start(archives=archives)).get("/studies")

    assert (reply.status, reply.detail.split(":")[0]) == (503, "Archive main")


async def test_a_mistake_at_the_start_names_its_archive(start, tmp_path):
    with pytest.raises(gateway.SetupError, match="Archive typo: Can't read the folder"):
        await start(archives={"typo": {"folder": tmp_path / "imagse", "required": False}})


@pytest.mark.slow
def test_what_doctor_prints_for_several_archives_serves_them(tmp_path):
    (files := tmp_path / "files").mkdir()
    (files / "one.dcm").write_bytes(to_bytes(dataset()))
    environment = os.environ | {"GATEWAY_STATE_DIR": str(tmp_path / "state")}

    with Pacs() as pacs:
        pacs.add(to_bytes(image(b"1234")))
        command = [*COMMAND, "doctor", files, pacs.url, "--move-port", str(*free_ports(1))]
        printed = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        (tmp_path / "found.yaml").write_bytes(printed)
        arguments = "serve", "--config", tmp_path / "found.yaml", "--port", 0
        with (
            gateway_process(tmp_path, *arguments) as process,
            urlopen(f"{process.url}/instances") as response,
        ):
            assert len(json.load(response)) == 2

    assert b"# Archive folder\n" in printed
    assert b"# Archive pacs\n" in printed
    assert list(yaml.safe_load(printed)["archives"]) == ["folder", "pacs"]
    assert re.search(r"^folder: .*1 instance", process.output.read_text(), re.MULTILINE)
