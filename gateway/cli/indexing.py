"""The `index` command, and the progress bar that `serve` shares with it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from gateway.api import create_member
from gateway.archive import Archive, Health
from gateway.archive.files import IndexedArchive
from gateway.cli.output import printable
from gateway.config import Settings
from gateway.errors import GatewayError, SetupError
from gateway.io.tasks import Supervisor
from gateway.telemetry.logs import logging_to_stderr


async def index(settings: Settings) -> None:
    """Index each folder and bucket, and print each skipped file and a summary."""
    archives = {name: create_member(settings, name) for name in settings.members}
    indexed = {name: each for name, each in archives.items() if isinstance(each, IndexedArchive)}
    if not indexed:
        raise SetupError(
            "Only a folder or a bucket has an index. To try a PACS, run `dicomweb-gateway doctor`."
        )
    failures = []
    with logging_to_stderr("warning", settings.log.format):
        for name, archive in indexed.items():
            label = name and f"{name}: "
            try:
                await _index_one(archive, label)
            except GatewayError as error:  # The other archives are still worth indexing.
                failures.append(f"{label}{error}")
    if failures:
        raise SetupError("\n".join(failures))


async def _index_one(archive: IndexedArchive, label: str) -> None:
    async with archive.opened():
        async with progress_bar(archive):
            await archive.scan()
        async for path, reason in archive.skipped_files():
            click.echo(printable(f"{label}{path}: {reason}"))
    click.echo(label + summary(archive.health()))


@asynccontextmanager
async def progress_bar(archive: Archive) -> AsyncIterator[None]:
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


def summary(health: Health) -> str:
    """Return one line that counts what is indexed, skipped and repeated."""
    metrics = health.metrics

    def counted(figure: str, one: str, many: str) -> str:
        number = metrics[f"index_{figure}"]
        return f"{number:,} {one if number == 1 else many}"

    return (
        f"Indexed: {counted('instances', 'instance', 'instances')} "
        f"in {counted('studies', 'study', 'studies')}. "
        f"Skipped: {counted('skipped_files', 'file', 'files')}. "
        f"Repeated: {counted('repeated_files', 'file', 'files')}."
    )
