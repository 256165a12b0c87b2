"""`/ohif/`, on a small stand-in for the build. tests/interop runs the real one."""

import json
import re
from base64 import b64encode
from hashlib import sha256

import pytest

from gateway.errors import SetupError
from gateway.io.source import CHUNK
from tests.support.instances import encapsulated, fake_jpeg, image, path_of, rle
from tests.support.raw_clients import audit_lines, bearer

INLINE = "function browserImportFunction(id) { return import(id); }"
INDEX = (
    '<link rel="manifest" href="/manifest.json"/><script src="/app-config.js"></script>'
    '<script type="module" src="/init-service-worker.js"></script>'
    f"<script>{INLINE}window.PUBLIC_URL = '/';</script>"
    '<script defer="defer" src="/app.js"></script><link href="/app.css" rel="stylesheet">'
)
PUBLIC_PATH = '__webpack_require__.p = "/"'
FILES = {
    "index.html": INDEX,
    # The second lies across the end of the first read.
    "app.js": f"{PUBLIC_PATH};".ljust(CHUNK - 9) + f"{PUBLIC_PATH};",
    "app.css": "src: url(/font.woff2)",
    "app-config.js": "dicomjson",
    **dict.fromkeys(("sw.js", "silent-refresh.html", "app.js.map", ".hidden.js"), "withheld"),
}


@pytest.fixture
def build(tmp_path):
    (folder := tmp_path / "ohif").mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder


def ohif(gateway, name, **options):
    return gateway.get(f"{gateway.root}/ohif/{name}", **options)


async def test_the_build_is_edited_as_it_is_sent_and_never_on_disk(serve_folder, build):
    gateway = await serve_folder(viewer={"folder": build})

    script = (await ohif(gateway, "app.js")).body.decode()
    edited = script.partition(";")[0]
    assert edited.startswith("__webpack_require__.p = self.PUBLIC_URL")
    assert script == FILES["app.js"].replace(PUBLIC_PATH, edited)
    assert (await ohif(gateway, "app.css")).body == b"src: url(./font.woff2)"
    for screen, up in {"": "./", "viewer": "./", "viewer/gateway": "../"}.items():
        named = re.findall(r'(?:src|href)="(.*?)"', (await ohif(gateway, screen)).body.decode())
        files = "app-config.js", "../page/ohif.css", "../page/ohif.js", "app.js", "app.css"
        assert named == [up + file for file in files]
    async with gateway.open(f"{gateway.root}/ohif?mrn=P1") as response:
        assert (response.status, response.url.path_qs) == (200, "/ohif/?mrn=P1")
    assert {file.name: file.read_text() for file in build.iterdir()} == FILES


async def test_the_viewer_can_reach_only_the_gateway(serve_folder, build):
    gateway = await serve_folder(viewer={"folder": build})

    script = (await ohif(gateway, "app-config.js")).body.decode()
    assert re.findall(r"dataSourcesModule\.(\w+)", script) == ["dicomweb"]
    digest = b64encode(sha256(INLINE.encode()).digest()).decode()
    for name in ("viewer", "app.js"):  # A worker takes the policy of its script.
        policy = (await ohif(gateway, name)).headers["Content-Security-Policy"]
        sources = dict(directive.split(" ", 1) for directive in policy.split("; "))
        assert sources["default-src"] == "'self' blob: data:"
        assert sources["script-src"] == f"'self' blob: 'unsafe-eval' 'sha256-{digest}'"
    assert "unsafe-eval" not in (await gateway.get(gateway.root)).headers["Content-Security-Policy"]


async def test_only_the_builds_own_files_are_served(serve_folder, build):
    (outside := build.parent / "outside.js").write_text("withheld")
    (build / "link.js").symlink_to(outside)
    gateway = await serve_folder(viewer={"folder": build})
    withheld = [name for name, text in FILES.items() if text == "withheld"]
    for name in (*withheld, "link.js", "../outside.js", "..%2Foutside.js", "%00.js", "none.js"):
        assert (await ohif(gateway, name)).status == 404, name


async def test_a_browser_keeps_a_file_until_it_changes(serve_folder, build):
    gateway = await serve_folder(viewer={"folder": build})
    held = {"If-None-Match": (await ohif(gateway, "app.css")).headers["ETag"]}
    assert (await ohif(gateway, "app.css", headers=held)).status == 304
    (build / "app.css").write_text("a {} url(/b)")
    assert (await ohif(gateway, "app.css", headers=held)).body == b"a {} url(./b)"


async def test_the_viewer_gets_frames_as_stored_whatever_compat_says(serve, build):
    lossy, lossless, native = encapsulated([fake_jpeg(1)]), rle(image(bytes(4))), image(b"1234")
    gateway = await serve(lossy, lossless, native, viewer={"folder": build})
    script = (await ohif(gateway, "app-config.js")).body.decode()
    configuration, _ = json.JSONDecoder().raw_decode(script, script.index("{"))
    accept = ",".join(configuration["dataSources"][0]["configuration"]["acceptHeader"])

    replies = [
        await gateway.get(f"{path_of(i)}/frames/1", accept) for i in (lossy, lossless, native)
    ]

    types = [reply.parts[0].headers["Content-Type"].partition(";")[0] for reply in replies]
    assert types == ["image/jpeg", "image/dicom-rle", "application/octet-stream"]


async def test_opening_the_viewer_is_audited_but_its_files_are_not(serve_folder, build, tmp_path):
    trail, auth = tmp_path / "audit.jsonl", {"tokens": [{"token": "one", "studies": ["1.2"]}]}
    gateway = await serve_folder(viewer={"folder": build}, auth=auth, audit={"file": trail})
    for name in ("app.js", "viewer?StudyInstanceUIDs=1.2", "viewer?StudyInstanceUIDs=1.2,1.3"):
        await ohif(gateway, name, headers=bearer("one"))
    await ohif(gateway, "app.js")
    assert [line["status"] for line in await audit_lines(trail, 3)] == [200, 403, 401]


async def test_without_a_viewer_the_address_says_how_to_get_one(serve_folder, monkeypatch, build):
    monkeypatch.setenv("XDG_DATA_HOME", str(build))
    assert "viewer install" in (await ohif(await serve_folder(), "")).detail
    with pytest.raises(SetupError, match=r"viewer\.folder must name"):
        await serve_folder(viewer={"folder": build / "none"})
