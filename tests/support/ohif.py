"""The OHIF viewer as its makers publish it, served from an origin of its own."""

import json
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

from aiohttp import web

from tests.support.peers import program

VERSION = "3.12.10"


def built_viewer():
    """The folder that `$OHIF_DIST` names, or else a copy that npm fetches once."""
    if named := os.environ.get("OHIF_DIST"):
        return Path(named).resolve()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    dist = cache.resolve() / "dicomweb-gateway-tests" / f"ohif-{VERSION}"
    if not dist.exists():
        _fetch(dist)
    return dist


def _fetch(dist):
    command = [program("npm"), "pack", "--silent", f"@ohif/app@{VERSION}"]
    dist.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=dist.parent) as folder:
        subprocess.run(command, cwd=folder, check=True)
        with tarfile.open(next(Path(folder).glob("*.tgz"))) as package:
            for member in package:
                if member.isfile() and member.name.startswith("package/dist/"):
                    _unpack(package, member, Path(folder))
        try:
            Path(folder, "package", "dist").rename(dist)
        except OSError:
            if not dist.exists():  # Otherwise a parallel test was first.
                raise


def _unpack(package, member, folder):
    """By hand, because `extractall` checks paths only from Python 3.11.4."""
    path = (folder / member.name).resolve()
    assert path.is_relative_to(folder)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(package.extractfile(member).read())


def viewer_app(dist, source):
    """`source` is the configuration of its data source, and is read at each page load."""

    async def configuration(_):
        config = {
            "extensions": [],
            "modes": [],
            "maxNumberOfWebWorkers": 1,
            "investigationalUseDialog": {"option": "never"},
            "defaultDataSourceName": "gateway",
            "dataSources": [
                {
                    "namespace": "@ohif/extension-default.dataSourcesModule.dicomweb",
                    "sourceName": "gateway",
                    "configuration": source,
                }
            ],
        }
        script = f"window.config = {json.dumps(config)};"
        return web.Response(text=script, content_type="text/javascript")

    async def index(_):
        return web.FileResponse(dist / "index.html")

    app = web.Application()
    app.add_routes(
        [web.get("/app-config.js", configuration), web.get("/viewer", index), web.static("/", dist)]
    )
    return app
