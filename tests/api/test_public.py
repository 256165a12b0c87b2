"""The public names, what they leave alone in their process, and the manual's examples."""

import asyncio
import json
import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from types import MappingProxyType

import aiohttp
import pytest
from aiohttp import web

import gateway
from tests.support.gateway import eventually
from tests.support.instances import PLANTED_NAME, dataset, path_of, to_bytes

ROOT = Path(__file__).parents[2]
SUBAPP_EXAMPLE, FIXTURE_EXAMPLE = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL
)


def python(*arguments, cwd=ROOT):
    command, environment = [sys.executable, *map(str, arguments)], {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_the_public_names_are_documented_and_there_are_no_others():
    names = {"load_settings", "Settings", "SetupError", "running", "create_app"}

    assert set(dir(gateway)) == set(gateway.__all__) == {*names, "__version__"}
    assert all(getattr(gateway, name).__doc__ for name in names)
    assert not hasattr(gateway, "create_archive")


def test_importing_the_package_and_its_commands_loads_no_large_library():
    loaded = python("-c", "import sys, gateway, gateway.cli; print(*sys.modules)").stdout.split()

    assert not {"aiohttp", "numpy", "pydantic", "pydicom", "structlog"}.intersection(loaded)


def test_settings_come_from_a_path_or_a_mapping_and_not_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("GATEWAY_SERVER__PORT", "9")
    (file := tmp_path / "gateway.yaml").write_text("archive: {folder: data}\ncache: {size: 1KiB}")
    archive = MappingProxyType({"folder": tmp_path / "data", "writable": None})

    settings = gateway.load_settings(
        MappingProxyType({"archive": archive, "cache": {"size": 1024}})
    )

    assert isinstance(settings, gateway.Settings)
    assert settings == gateway.load_settings(file) == gateway.load_settings(str(file))
    assert settings.server.port == 8080


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "archive is not set"),
        ({"archive": {"fodler": "."}}, "Did you mean archive.folder"),
        ({"archive": {"pacs": {"host": "a", "ae_title": 104}}}, "ae_title must be a string"),
        ({"archive": {"folder": "."}, "server": {"host": "0.0.0.0"}}, "Set auth"),
        ({"archive": {"folder": "."}, 1: 2}, "strings"),
        ("absent.yaml", "Check the path"),
        (None, "path of a YAML file, or a mapping"),
    ],
)
def test_wrong_settings_raise_a_setup_error_with_the_fix(source, message):
    with pytest.raises(gateway.SetupError, match=message):
        gateway.load_settings(source)


async def test_two_gateways_in_one_process_share_nothing(host, http, settings_for, pacs):
    ours, theirs = dataset(PatientID="folder"), dataset(PatientID="pacs")
    pacs.add(to_bytes(theirs))
    archive = {"pacs": {"host": "127.0.0.1", "port": pacs.port}}
    app = web.Application()
    app.add_subapp("/b", gateway.create_app(settings_for(archive=archive, auth={"tokens": ["t"]})))
    other = f"{await host(app)}/b/dicomweb"

    async def patients(url, **options):
        studies = await (await http.get(f"{url}/studies", **options)).json(content_type=None)
        return [study["00100020"]["Value"][0] for study in studies]

    async with gateway.running(settings_for(ours)) as url:
        assert await patients(url) == ["folder"]
        assert (await http.get(f"{other}/studies")).status == 401
        for service, counts in ((url, {"200": "1"}), (other, {"401": "1"})):
            text = await (await http.get(service.replace("dicomweb", "metrics"))).text()
            assert dict(re.findall(r'requests_total{.*status="(\d+)"} ([1-9])', text)) == counts

    assert await patients(other, headers={"Authorization": "Bearer t"}) == ["pacs"]
    with pytest.raises(aiohttp.ClientConnectionError):
        await patients(url)


@pytest.mark.parametrize("kind", ["folder", "pacs"])
async def test_one_settings_object_serves_two_gateways_at_once(http, settings_for, pacs, kind):
    pacs.add(to_bytes(instance := dataset(PatientID="shared")))
    archive = {"pacs": {"host": "127.0.0.1", "port": pacs.port}}
    settings = settings_for(archive=archive) if kind == "pacs" else settings_for(instance)

    async def retrieve(url):
        return await (await http.get(url + path_of(instance))).read()

    async with gateway.running(settings) as first:
        async with gateway.running(settings) as second:
            assert b"shared" in await retrieve(first)
            assert b"shared" in await retrieve(second)
        assert b"shared" in await retrieve(first)


async def test_running_leaves_no_task_or_thread_behind(settings_for, http, tmp_path):
    def own_threads():
        return {t for t in threading.enumerate() if not t.name.startswith("asyncio")}

    tasks, threads = asyncio.all_tasks(), own_threads()

    async with gateway.running(settings_for(dataset(), audit={"file": tmp_path / "a"})) as url:
        assert (await http.get(f"{url}/studies")).status == 200

    await eventually(lambda: asyncio.all_tasks() <= tasks and own_threads() <= threads, 5)


async def test_running_says_why_it_cannot_start(settings_for, tmp_path):
    async with gateway.running(settings_for()) as url:
        taken = int(re.search(r":(\d+)/", url)[1])
        cases = {
            "already in use": settings_for(server={"port": taken}),
            "Name a folder": settings_for(archive={"folder": tmp_path / "missing"}),
        }
        for message, settings in cases.items():
            with pytest.raises(gateway.SetupError, match=message):
                async with gateway.running(settings):
                    pass


HOST_PROGRAM = """
import asyncio, gc, json, logging, resource, signal, sys
import aiohttp, structlog

logging.basicConfig(level="INFO", format="%(name)s %(levelname)s %(message)s")
events = []
structlog.configure(processors=[lambda _, __, event: events.append(event) or ""])

def process_state():
    root, loop = logging.getLogger(), asyncio.get_running_loop()
    return repr([
        [id(signal.getsignal(number)) for number in sorted(signal.valid_signals())],
        root.level, root.handlers, logging.getLogger("gateway"), structlog.get_config(),
        sys.getswitchinterval(), gc.get_freeze_count(), resource.getrlimit(resource.RLIMIT_NOFILE),
        type(asyncio.get_event_loop_policy()), loop.get_exception_handler(),
    ])

async def main(settings, name):
    before = process_state()
    import gateway
    from gateway.archive.files.folder import FolderArchive

    def fail(*_):
        raise ValueError(name)

    async with gateway.running(gateway.load_settings(settings)) as url, aiohttp.ClientSession() as http:
        assert (await http.get(f"{url}/studies?PatientName={name}")).status == 200
        assert (await http.get(f"{url}/studies?StudyDate={name}")).status == 400
        FolderArchive.search = fail
        assert (await http.get(f"{url}/studies")).status == 500
        assert process_state() == before
    assert not events

asyncio.run(main(json.loads(sys.argv[1]), sys.argv[2]))
"""


def test_it_logs_through_the_host_without_patient_data_and_changes_nothing(tmp_path):
    (folder := tmp_path / "archive").mkdir()
    (folder / f"{PLANTED_NAME}.dcm").write_bytes(to_bytes(dataset()))
    settings = {
        "archive": {"folder": str(folder)},
        "state_dir": str(tmp_path / "state"),
        "server": {"port": 0},
        "log": {"level": "debug"},
    }

    result = python("-c", HOST_PROGRAM, json.dumps(settings), PLANTED_NAME)

    assert result.stdout == ""
    assert re.findall(r"^gateway\S+ (\w+) request .*status=(\d+)", result.stderr, re.MULTILINE) == [
        ("INFO", "200"),
        ("INFO", "400"),
        ("WARNING", "500"),
    ]
    assert re.search("ERROR unexpected_error .* error='ValueError'", result.stderr)
    assert not any(word in result.stderr for word in PLANTED_NAME.split("^"))


async def test_the_manuals_sub_application_works(host, http, settings_for, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    example = {"__name__": "example"}
    exec(SUBAPP_EXAMPLE, example)

    root = await host(example["make_app"](settings_for(dataset()).archive.folder))

    assert (await http.get(f"{root}/imaging/dicomweb/studies")).status == 200


@pytest.mark.slow
def test_the_manuals_fixture_works(tmp_path):
    (tmp_path / "test_example.py").write_text(FIXTURE_EXAMPLE)

    result = python("-m", "pytest", "-q", "--basetemp", tmp_path / "temp", cwd=tmp_path)

    assert "1 passed" in result.stdout
