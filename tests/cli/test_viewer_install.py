"""`viewer install`, on small packages whose digest is put in place of the pinned one."""

import tarfile
from base64 import b64encode
from hashlib import sha512
from io import BytesIO

import pytest
from click.testing import CliRunner

from gateway.cli import viewer
from gateway.cli.commands import main
from gateway.config.viewer import install_folder

BUILD = {"package/dist/index.html": "<html>", "package/dist/assets/a.js": "a"}


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))

    def pinned(files):
        with tarfile.open(path := tmp_path / "ohif.tgz", "w:gz") as archive:
            for name, text in files.items():
                member = tarfile.TarInfo(name)
                if text.startswith("/"):
                    member.type, member.linkname = tarfile.SYMTYPE, text
                else:
                    member.size = len(text)
                archive.addfile(member, BytesIO(text.encode()))
        digest = b64encode(sha512(path.read_bytes()).digest()).decode()
        monkeypatch.setattr(viewer, "INTEGRITY", f"sha512-{digest}")
        return path

    return pinned


def install(*arguments):
    return CliRunner().invoke(main, ["viewer", "install", *map(str, arguments)])


def installed():
    folder = install_folder()
    assert list(folder.parent.iterdir()) == [folder]  # No scratch folder is left.
    paths = (path for path in folder.rglob("*") if not path.is_dir())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in paths}


async def test_a_gateway_serves_what_was_installed(package, serve_folder, tmp_path):
    extras = {"package/LICENSE": "MIT", "package/README.md": "", "package/dist/l.js": str(tmp_path)}
    assert install(package(BUILD | {"package/dist/old.js": ""})).exit_code == 0
    assert install(package(BUILD | extras)).exit_code == 0

    assert installed() == {"index.html": "<html>", "assets/a.js": "a", "LICENSE": "MIT"}
    gateway = await serve_folder()
    assert (await gateway.get(f"{gateway.root}/ohif/assets/a.js")).body == b"a"


def test_a_failure_is_explained_and_leaves_the_earlier_copy(package, tmp_path):
    install(good := package(BUILD))
    before = installed()
    (cut := tmp_path / "cut.tgz").write_bytes(good.read_bytes()[:-1])

    for result, cause in [
        (install(cut), "doesn't have the digest"),
        (install(tmp_path / "none.tgz"), "No such file"),
        (install(tmp_path), "can't be installed"),
        (install(package({"package/dist/../../a.js": "a"})), "leads out of its folder"),
    ]:
        assert result.exit_code
        assert cause in result.output
    assert installed() == before


def test_without_a_tarball_npm_is_asked(package, tmp_path, monkeypatch):
    path, npm = package(BUILD), tmp_path / "npm"
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "npm isn't installed" in install().output

    npm.write_text("#!/bin/sh\necho 'no network' >&2; exit 1")
    npm.chmod(0o755)
    assert "npm couldn't fetch OHIF (no network)" in install().output

    npm.write_text(f'#!/bin/sh\ncase "$*" in pack*{viewer.PACKAGE}) /bin/cp {path} .; esac')
    assert install().exit_code == 0
    assert "index.html" in installed()
