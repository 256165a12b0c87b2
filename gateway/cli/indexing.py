"""The `index` command, and the progress bar that `serve` shares with it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from gateway.api import create_archive
from gateway.archive.indexed import IndexedArchive
from gateway.cli.output import printable
from gateway.config import Settings
from gateway.errors import GatewayError, SetupError
from gateway.io.tasks import Supervisor
from gateway.telemetry.logs import logging_to_stderr


async def index(settings: Settings) -> None:
    """Index a folder or a bucket, and print each skipped file and a summary."""
    archive = create_archive(settings)
    if not isinstance(archive, IndexedArchive):
        raise SetupError(
            "Only a folder or a bucket has an index. To try a PACS, run `dicomweb-gateway doctor`."
        )
    with logging_to_stderr("warning", settings.log.format):
        async with archive.opened():
            async with progress_bar(archive):
                await archive.scan()
            async for path, reason in archive.skipped_files():
                click.echo(printable(f"{path}: {reason}"))
    click.echo(summary(archive))


@asynccontextmanager
async def progress_bar(archive: IndexedArchive) -> AsyncIterator[None]:
    """Show the progress of the first scan during the block, if standard error is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    columns = "Indexing", BarColumn(), MofNCompleteColumn(), "files", TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)

        async def count() -> None:
            with suppress(GatewayError):  # The scan meets the same failure, and reports it.
                bar.update(task, total=await archive.count_files())

        async def follow() -> None:
            while True:
                bar.update(task, completed=archive.files_seen)
                await asyncio.sleep(0.1)

        # Counting a large bucket takes minutes, so the bar moves before it has its total.
        async with Supervisor() as tasks:
            tasks.start(count(), "count of files")
            tasks.start(follow(), "progress bar")
            yield


def summary(archive: IndexedArchive) -> str:
    """Return one line that counts what is indexed, skipped and repeated."""
    metrics = archive.health().metrics

    def counted(figure: str, one: str, many: str) -> str:
        number = metrics[f"index_{figure}"]
        return f"{number:,} {one if number == 1 else many}"

    return (
        f"Indexed: {counted('instances', 'instance', 'instances')} "
        f"in {counted('studies', 'study', 'studies')}. "
        f"Skipped: {counted('skipped_files', 'file', 'files')}. "
        f"Repeated: {counted('repeated_files', 'file', 'files')}."
    )
