from contextlib import AsyncExitStack
from itertools import count

import aiohttp
import pytest
from aiohttp import web

import gateway
from tests.support.instances import to_bytes
from tests.support.pacs import Pacs


@pytest.fixture
def settings_for(tmp_path):
    """Return the settings of a new folder of these instances, or of the given `archive`."""
    numbers = count()

    def settings_for(*instances, **sections):
        (folder := tmp_path / f"archive-{next(numbers)}").mkdir()
        for number, instance in enumerate(instances):
            (folder / f"{number}.dcm").write_bytes(to_bytes(instance))
        defaults = {
            "archive": {"folder": folder, "writable": True},
            "state_dir": tmp_path / "state" / folder.name,
        }
        server = {"port": 0, "shutdown_timeout": 0} | sections.pop("server", {})
        return gateway.load_settings(defaults | sections | {"server": server})

    return settings_for


@pytest.fixture
def pacs():
    with Pacs() as pacs:
        yield pacs


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def host(stack):
    """Serve an application with aiohttp's defaults, which its test server doesn't keep."""

    async def host(app, **options):
        runner = web.AppRunner(app, **options)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return f"http://127.0.0.1:{runner.addresses[0][1]}"

    return host


@pytest.fixture
async def http():
    async with aiohttp.ClientSession() as session:
        yield session
