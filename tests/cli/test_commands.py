"""The commands, run as a user runs them."""

import json
import os
import pty
import re
import socket
import subprocess
import time
from contextlib import suppress

import pytest
import requests

from tests.support.gateway import COMMAND, gateway_process
from tests.support.instances import dataset, to_bytes


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **options):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TERM": "xterm"}
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        command = [*COMMAND, *map(str, arguments)]
        return subprocess.run(
            command, text=True, env=environment, cwd=tmp_path, timeout=60, **options
        )

    return run


@pytest.mark.parametrize("flags", [[], ["--pacs"]])
def test_the_demo_prints_urls_that_work_and_stops_cleanly(tmp_path, flags):
    with gateway_process(tmp_path, "demo", "--port", 0, *flags) as demo:
        while "Ctrl-C" not in demo.output.read_text():
            time.sleep(0.02)
        urls = re.findall(r"http://\S+", demo.output.read_text())

        assert [requests.get(url).status_code for url in urls] == [200] * 7
        assert len(requests.get(f"{demo.url}/instances").json()) == 10
    assert demo.popen.returncode == 0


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


def test_index_shows_a_bar_on_a_terminal(run, tmp_path):
    (tmp_path / "archive").mkdir()
    screen, terminal = pty.openpty()

    run("index", "archive", stderr=terminal)

    os.close(terminal)
    with suppress(OSError), open(screen, "rb", buffering=0) as shown:
        text = shown.read(4096)
    assert b"Indexing" in text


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
            ("config", "check", "bad.yaml"): "line 2",
        }
        for arguments, advice in cases.items():
            result = run(*arguments)
            [line] = result.stderr.splitlines()
            assert (result.returncode, advice in line, result.stdout) == (1, True, ""), line


def test_config_check_touches_nothing_that_the_file_names(run, tmp_path):
    (tmp_path / "good.yaml").write_text(
        "archive: {folder: absent}\nstate_dir: state\naudit: {file: audit}"
    )

    assert run("config", "check", "good.yaml").returncode == 0
    assert [path.name for path in tmp_path.iterdir()] == ["good.yaml"]


def test_the_schema_has_the_settings_as_people_write_them(run):
    schema = json.loads(run("config", "schema").stdout)

    assert schema["additionalProperties"] is False
    assert schema["$defs"]["Cache"]["properties"]["size"]["default"] == "10GiB"
