"""The `viewer install` command, which unpacks the pinned OHIF from its npm package."""

import base64
import hashlib
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import suppress
from io import BufferedReader
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import BinaryIO

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn

from gateway.cli.output import printable
from gateway.cli.progress import progress_bars
from gateway.config.viewer import OHIF_VERSION, install_folder
from gateway.errors import SetupError

PACKAGE = f"@ohif/app@{OHIF_VERSION}"
INTEGRITY = (
    "sha512-0kuF66Mq9c9dMD++bUsTjMrJpXJwaZhz9B4uS244DawA"
    "jSkTwIYFU93pxPuRUQixaRi7QAHlF3Fe1qudBlZrmA=="
)  # fmt: skip
"""The package's digest, as `npm view` prints it under `dist.integrity`."""

_BY_HAND = (
    f"Run `npm pack {PACKAGE}` on a machine where it works, and name the file that it makes: "
    "`dicomweb-gateway viewer install FILE`."
)


def install(tarball: Path | None) -> None:
    """Install OHIF from its package, or from npm. A failure leaves any earlier copy as it was."""
    if not (folder := install_folder()):
        raise SetupError("This user has no home folder. Set XDG_DATA_HOME to a folder for OHIF.")
    columns = "{task.description}", BarColumn(), TaskProgressColumn()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (
            # It lies beside the target, so that one rename puts the whole build in place.
            tempfile.TemporaryDirectory(dir=folder.parent, prefix="installing-") as scratch,
            progress_bars(Console(stderr=True), *columns) as progress,
        ):
            work = Path(scratch)
            with (tarball or _fetch(work, progress)).open("rb") as package:
                size = _verify(package)
                with progress.wrap_file(package, size, description="Unpacking") as followed:
                    _unpack(followed, work / "new")
            with suppress(FileNotFoundError):
                folder.rename(work / "old")
            (work / "new").rename(folder)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        raise SetupError(f"OHIF can't be installed: {error.strerror or error}{where}.") from None
    click.echo(f"OHIF {OHIF_VERSION} is installed in {printable(str(folder))}")
    click.echo("A gateway that this user starts from now on serves it at /ohif/.")


def _fetch(work: Path, progress: Progress) -> Path:
    """Return the package, fetched by npm, which knows the site's registry and proxy."""
    if not (npm := shutil.which("npm")):
        raise SetupError(f"npm isn't installed. {_BY_HAND}")
    task = progress.add_task(f"Fetching {PACKAGE}", total=None)
    command = [npm, "pack", "--ignore-scripts", "--loglevel=error", PACKAGE]
    ran = subprocess.run(command, cwd=work, capture_output=True, text=True, errors="replace")
    progress.remove_task(task)
    if ran.returncode or not (fetched := next(work.glob("*.tgz"), None)):
        said = ran.stderr.strip().partition("\n")[0] or "no message"
        raise SetupError(f"npm couldn't fetch OHIF ({said}). {_BY_HAND}")
    return fetched


def _verify(package: BufferedReader) -> int:
    """Return the package's size, and rewind it. Raises unless it has the pinned digest."""
    digest = hashlib.file_digest(package, "sha512")
    if f"sha512-{base64.b64encode(digest.digest()).decode()}" != INTEGRITY:
        raise SetupError(
            f"The package doesn't have the digest of OHIF {OHIF_VERSION}, so nothing was "
            f"installed. It is damaged, or another version. {_BY_HAND} To serve a build of your "
            "own, set viewer.folder."
        )
    size = package.tell()
    package.seek(0)
    return size


def _unpack(package: BinaryIO, folder: Path) -> None:
    """Copy the build's plain files and its licence. Links, devices and modes are left behind."""
    # `extractall` has no filter before Python 3.11.4, and Debian 12 has 3.11.2.
    with tarfile.open(fileobj=package, mode="r|gz") as archive:
        for member in archive:
            steps = _place_of(member.name)
            if steps and member.isfile() and (content := archive.extractfile(member)):
                target = folder.joinpath(*steps)
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("xb") as file:
                    shutil.copyfileobj(content, file)


def _place_of(name: str) -> tuple[str, ...]:
    """Return a member's path within the installed folder, or nothing if it has no place there."""
    match PurePosixPath(name).parts:
        case ("package", "LICENSE"):
            return ("LICENSE",)
        case ("package", "dist", *steps):
            if any(step == ".." or PureWindowsPath(step).name != step for step in steps):
                raise SetupError("The package holds a path that leads out of its folder.")
            return tuple(steps)
    return ()
