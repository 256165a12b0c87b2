"""The `index` command, and the progress bar that `serve` shares with it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from gateway.api import create_archive
from gateway.archive.folder import FolderArchive
from gateway.cli.output import printable
from gateway.config import Settings
from gateway.errors import SetupError
from gateway.telemetry.logs import logging_to_stderr


async def index(settings: Settings) -> None:
    """Index a folder, and print each skipped file and a summary."""
    archive = create_archive(settings)
    if not isinstance(archive, FolderArchive):
        raise SetupError(
            "Only a folder has an index. To try a PACS, run `dicomweb-gateway doctor`."
        )
    with logging_to_stderr("warning", settings.log.format):
        async with archive.opened():
            async with progress_bar(archive):
                await archive.scan()
            async for path, reason in archive.skipped_files():
                click.echo(printable(f"{path}: {reason}"))
    click.echo(summary(archive))


@asynccontextmanager
async def progress_bar(archive: FolderArchive) -> AsyncIterator[None]:
    """Show the progress of the first scan during the block, if standard error is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    columns = "Indexing", BarColumn(), MofNCompleteColumn(), "files", TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)

        async def follow() -> None:
            bar.update(task, total=await archive.count_files())
            while True:
                bar.update(task, completed=archive.files_seen)
                await asyncio.sleep(0.1)

        following = asyncio.create_task(follow())
        try:
            yield
        finally:
            following.cancel()


def summary(archive: FolderArchive) -> str:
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
