"""The `viewer install` command, which unpacks the pinned OHIF from its npm package."""

import base64
import hashlib
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn

from gateway.cli.output import printable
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
    console = Console(stderr=True)
    columns = "{task.description}", BarColumn(), TaskProgressColumn()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (
            # It lies beside the target, so that one rename puts the whole build in place.
            tempfile.TemporaryDirectory(dir=folder.parent, prefix="installing-") as scratch,
            Progress(
                *columns, console=console, transient=True, disable=not console.is_terminal
            ) as progress,
        ):
            work = Path(scratch)
            _unpack(tarball or _fetch(work, progress), work / "new", progress)
            with suppress(FileNotFoundError):
                folder.rename(work / "old")
            (work / "new").rename(folder)
    except tarfile.FilterError:
        raise SetupError("The package holds a path that leads out of its folder.") from None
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


def _unpack(tarball: Path, folder: Path, progress: Progress) -> None:
    """Unpack the package into a folder. Raises unless it has the pinned digest."""
    with tarball.open("rb") as package:
        digest = hashlib.file_digest(package, "sha512").digest()
        if f"sha512-{base64.b64encode(digest).decode()}" != INTEGRITY:
            raise SetupError(
                f"The package doesn't have the digest of OHIF {OHIF_VERSION}, so nothing was "
                f"installed. It is damaged, or another version. {_BY_HAND} To serve a build of "
                "your own, set viewer.folder."
            )
        followed = progress.wrap_file(package, package.tell(), description="Unpacking")
        package.seek(0)
        with tarfile.open(fileobj=followed, mode="r|gz") as archive:
            archive.extractall(folder, filter=_in_build)


def _in_build(member: tarfile.TarInfo, folder: str) -> tarfile.TarInfo | None:
    """Return a plain file of the build, or its licence, as it is installed. Skip all else."""
    is_wanted = member.name.startswith("package/dist/") or member.name == "package/LICENSE"
    if not (is_wanted and member.isfile()):
        return None
    member.name = member.name.removeprefix("package/").removeprefix("dist/")
    # The umask decides who may read it, and npm dates every file to 1985.
    member.mode = member.mtime = None  # type: ignore[assignment]
    return tarfile.data_filter(member, folder)
