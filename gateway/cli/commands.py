"""The commands and their flags. Each imports what it needs, so that `--help` is quick."""

import json
from pathlib import Path
from typing import Any

import click

from gateway import __version__
from gateway.cli import signals
from gateway.errors import GatewayError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GatewayError as error:
            raise click.ClickException(printable(str(error))) from None


def printable(text: str) -> str:
    """A file name may hold line breaks, terminal escapes, or bytes that are no text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


_config = click.option(
    "--config", "file", type=click.Path(path_type=Path), metavar="FILE", help="Settings, in YAML."
)
_port = click.option("--port", type=int, help="The HTTP port. [default: 8080]")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dicomweb-gateway")
def main() -> None:
    """Serve a PACS or a folder of DICOM files over DICOMweb."""


@main.command()
@click.argument("archive", required=False)
@_config
@_port
def serve(archive: str | None, file: Path | None, port: int | None) -> None:
    """Serve ARCHIVE: a folder, or a PACS as dicom://AE_TITLE@host:port.

    It listens on loopback. For other machines, set server.host and auth in the file, or as
    GATEWAY_SERVER__HOST and GATEWAY_AUTH__TOKENS in the environment.
    """
    signals.ignore_reload_signals()  # The imports below take about a second.
    from gateway.cli import runtime, serving
    from gateway.config import load

    runtime.run(serving.serve(load(file, archive=archive, port=port)))


@main.command()
@click.option("--pacs", is_flag=True, help="Put the examples in an embedded PACS first.")
@_port
def demo(pacs: bool, port: int | None) -> None:
    """Serve pydicom's examples, and print URLs to try."""
    from gateway.cli.demo import run_demo

    run_demo(through_pacs=pacs, port=port)


@main.command()
@click.argument("folder", required=False)
@_config
def index(folder: str | None, file: Path | None) -> None:
    """Index FOLDER, and list each skipped file with its reason."""
    from gateway.cli import indexing, runtime
    from gateway.config import load

    runtime.run(indexing.index(load(file, archive=folder)))


@main.command()
@click.argument("archive", required=False)
@_config
def doctor(archive: str | None, file: Path | None) -> None:
    """Probe ARCHIVE, explain what fails, and print settings that work."""
    from rich.console import Console

    from gateway.cli import runtime
    from gateway.cli.doctor import doctor
    from gateway.config import load

    if not runtime.run(doctor(load(file, archive=archive), Console())):
        raise SystemExit(1)


@main.group()
def config() -> None:
    """Check settings, or print their schema."""


@config.command()
@click.argument("file", type=click.Path(path_type=Path))
def check(file: Path) -> None:
    """Validate FILE, without touching what it names."""
    from gateway.config import load

    load(file)
    click.echo(f"{printable(str(file))} is valid.")


@config.command()
def schema() -> None:
    """Print the JSON Schema of the settings."""
    from gateway.config import Settings

    click.echo(json.dumps(Settings.model_json_schema(), indent=2))
