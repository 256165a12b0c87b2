"""The flags of `pull` and `warm`. Each imports what it needs, so that `--help` is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

_path = click.Path(path_type=Path)
_SHARED = (
    click.option(
        "--match",
        multiple=True,
        metavar="KEY=VALUE",
        help="A search key, such as PatientID=123, Modality=CT or StudyDate=today. Repeat it.",
    ),
    click.option(
        "--list",
        "list_file",
        type=_path,
        metavar="FILE",
        help="A CSV file whose columns are search keys. Each row is a search.",
    ),
    click.option(
        "--token-file",
        type=_path,
        metavar="FILE",
        help="A file that holds the URL's bearer token. [default: the variable DICOMWEB_TOKEN]",
    ),
    click.option(
        "--jobs",
        type=click.IntRange(1, 64),
        default=4,
        show_default=True,
        help="The number of requests at once.",
    ),
    click.option(
        "--retries",
        type=click.IntRange(0),
        default=5,
        show_default=True,
        help="How often to repeat a request that failed.",
    ),
    click.option("--dry-run", is_flag=True, help="Only count what is selected."),
)


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_SHARED):
        command = option(command)
    return command


@click.command()
@click.argument("source", required=False)
@click.option("--to", "folder", type=_path, metavar="DIR", help="The folder to write to.")
@click.option("--config", "file", type=_path, metavar="FILE", help="Settings that name an archive.")
@click.option(
    "--as",
    "form",
    type=click.Choice(["dcm", "json"]),
    default="dcm",
    show_default=True,
    help="DICOM files, or JSON with bulk files.",
)
@_shared_options
def pull(
    source: str | None, folder: Path | None, file: Path | None, form: str, **flags: Any
) -> None:
    """Fetch studies from SOURCE into a folder, with a manifest.csv.

    SOURCE is the URL of any DICOMweb service, or an archive as for `serve`. What the folder already
    has is skipped, so run it again after a failure. It exits with 1 if anything is missing.
    """
    if not (source or file):
        raise click.UsageError("Give a SOURCE or --config.")
    if not (folder or flags["dry_run"]):
        raise click.UsageError("Give --to, the folder to write to.")
    from gateway.cli.export_commands import ExportFlags, run_pull

    if not run_pull(source, file, folder, ExportFlags(**flags), as_json=form == "json"):
        raise SystemExit(1)


@click.command()
@click.argument("url")
@_shared_options
def warm(url: str, **flags: Any) -> None:
    """Fill the cache of the gateway at URL with the selected studies.

    It exits with 1 if anything is missing.
    """
    if not (flags["match"] or flags["list_file"]):
        raise click.UsageError("Select studies with --match or --list, as in StudyDate=today.")
    from gateway.cli.export_commands import ExportFlags, run_warm

    if not run_warm(url, ExportFlags(**flags)):
        raise SystemExit(1)
