"""The commands, run as a user runs them."""

import json
import os
import pty
import re
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
import requests
import yaml

from tests.support.gateway import COMMAND, gateway_process
from tests.support.instances import STUDY, dataset, to_bytes
from tests.support.pacs import Pacs
from tests.support.peers import free_ports


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **options):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TERM": "xterm"}
        environment["PYTHONPATH"] = str(Path(__file__).parents[2])  # Not another installed copy.
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        command = [*COMMAND, *map(str, arguments)]
        return subprocess.run(
            command, text=True, env=environment, cwd=tmp_path, timeout=60, **options
        )

    return run


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--pacs"]])
def test_the_demo_prints_urls_that_work_and_stops_cleanly(tmp_path, flags):
    with gateway_process(tmp_path, "demo", "--port", 0, *flags) as demo:
        while "Ctrl-C" not in demo.output.read_text():
            time.sleep(0.02)
        urls = re.findall(r"http://\S+", demo.output.read_text())

        assert [requests.get(url).status_code for url in urls] == [200] * 7
        assert len(requests.get(f"{demo.url}/instances").json()) == 10
    assert demo.popen.returncode == 0


@pytest.mark.slow
def test_index_lists_each_skipped_and_repeated_file(run, tmp_path):
    (folder := tmp_path / "archive").mkdir()
    data = to_bytes(dataset())
    for name, content in {"a": data, "b": data, "cut": data[:-3], "odd\x1b\n": b"text"}.items():
        (folder / name).write_bytes(content)

    result = run("index", "archive")

    assert (result.returncode, result.stderr) == (0, "")
    repeated, cut, odd, summary = result.stdout.splitlines()
    assert repeated == "b: It repeats the UIDs of a, which is served in its place."
    assert cut.startswith("cut: The data is cut short")
    assert odd == r"odd\x1b\n: It is not a DICOM file."
    assert summary == "Indexed: 1 instance in 1 study. Skipped: 2 files. Repeated: 1 file."
    assert len(list(folder.iterdir())) == 4


@pytest.mark.slow
def test_index_shows_a_bar_on_a_terminal(run, tmp_path):
    (tmp_path / "archive").mkdir()
    screen, terminal = pty.openpty()

    run("index", "archive", stderr=terminal)

    os.close(terminal)
    with suppress(OSError), open(screen, "rb", buffering=0) as shown:
        text = shown.read(4096)
    assert b"Indexing" in text


@pytest.mark.slow
def test_what_keeps_it_from_starting_is_one_line_that_says_what_to_do(run, tmp_path):
    (tmp_path / "bad.yaml").write_text("server:\n  prot: 1\n")
    (tmp_path / "stateless.yaml").write_text("state_dir: bad.yaml/state\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            ("serve",): "Name a folder",
            ("serve", "missing"): "No such file or directory. Name a folder",
            ("index", "bad.yaml"): "Not a directory",
            ("serve", ".", "--port", taken.getsockname()[1]): "already in use. Choose another",
            ("serve", ".", "--config", "absent.yaml"): "Check the path",
            ("serve", ".", "--config", "stateless.yaml"): "Set state_dir",
            ("serve", ".", "--host", "0.0.0.0"): "--host: server.host would open the archive",
            ("doctor", ".", "--move-port", 104): "--move-port applies only to a PACS",
            ("config", "check", "bad.yaml"): "line 2",
        }
        for arguments, advice in cases.items():
            result = run(*arguments)
            [line] = result.stderr.splitlines()
            assert (result.returncode, advice in line, result.stdout) == (1, True, ""), line


def test_serve_takes_its_address_state_and_uploads_from_flags(tmp_path):
    (folder := tmp_path / "archive").mkdir()
    flags = "--host", "localhost", "--port", 0, "--state-dir", tmp_path / "flag", "--writable"

    with gateway_process(tmp_path, "serve", folder, *flags) as process:
        kind = {"Content-Type": "application/dicom"}
        assert requests.post(f"{process.url}/studies", to_bytes(dataset()), headers=kind).ok

    assert process.url.startswith("http://localhost:")
    assert ((tmp_path / "flag").exists(), (tmp_path / "state").exists()) == (True, False)


@pytest.mark.slow
def test_flags_are_enough_for_a_pacs_that_only_moves_to_a_known_title(run, tmp_path):
    [port] = free_ports(1)
    with Pacs(get=False, callers=["WEB"], destinations={"WEB": port}) as pacs:
        pacs.add(to_bytes(dataset()))
        flags = pacs.url, "--calling-ae-title", "WEB", "--move-port", port

        found = yaml.safe_load(run("doctor", *flags).stdout)["archive"]["pacs"]
        with gateway_process(tmp_path, "serve", "--port", 0, *flags) as process:
            assert requests.get(f"{process.url}/studies/{STUDY}").status_code == 200

    assert (found["calling_ae_title"], found["move_port"]) == ("WEB", port)


def test_config_check_touches_nothing_that_the_file_names(run, tmp_path):
    (tmp_path / "good.yaml").write_text(
        "archive: {folder: absent}\nstate_dir: state\naudit: {file: audit}"
    )

    assert run("config", "check", "good.yaml").returncode == 0
    assert [path.name for path in tmp_path.iterdir()] == ["good.yaml"]


def test_the_schema_has_the_settings_as_people_write_them(run):
    schema = json.loads(run("config", "schema").stdout)

    assert schema["additionalProperties"] is False
    assert schema["$defs"]["CacheSettings"]["properties"]["size"]["default"] == "10GiB"
