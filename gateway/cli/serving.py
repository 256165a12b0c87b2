"""The `serve` command."""

import asyncio
import gc
import signal
from collections.abc import Callable
from contextlib import suppress

import click
import structlog

from gateway import __version__
from gateway.archive import Archive
from gateway.archive.folder import FolderArchive
from gateway.cli import indexing, runtime
from gateway.cli.archives import archive_of
from gateway.config import Settings
from gateway.telemetry.logs import logging_to_stderr
from gateway.web.server import serving

Greeting = Callable[[str], None]
"""Called with the service's URL once answers are complete."""

_log = structlog.get_logger()


async def serve(settings: Settings, greeting: Greeting | None = None) -> None:
    """Runs until SIGTERM or Ctrl-C. A second one doesn't wait for streams to finish."""
    archive, stop = archive_of(settings), asyncio.Event()
    loop = asyncio.get_running_loop()

    def on_signal(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        loop.call_soon_threadsafe(stop.set)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    with logging_to_stderr(settings.log.level, settings.log.format):
        async with serving(settings, archive) as running:
            gc.freeze()  # What start-up made stays. Not looking through it keeps pauses short.
            service = running.url + settings.server.prefix
            _log.info("listening", url=service, version=__version__, archive=archive.health().kind)
            _print(f"DICOMweb is at {service}\nBrowse it at   {running.url}/")
            background = _announce(archive, service, greeting), runtime.trim_heap_periodically()
            tasks = [asyncio.create_task(job) for job in background]
            await stop.wait()
            for task in tasks:
                task.cancel()
            _log.info("stopping")


async def _announce(archive: Archive, service: str, greeting: Greeting | None) -> None:
    if isinstance(archive, FolderArchive):
        async with indexing.progress_bar(archive):
            await archive.scanned()
        health = archive.health()
        _print(health.problem or indexing.summary(archive))
        if health.figures.get("index_skipped_files") or health.figures.get("index_repeated_files"):
            _print("`dicomweb-gateway index` lists those files, each with its reason.")
    if greeting:
        greeting(service)


def _print(text: str) -> None:
    with suppress(BrokenPipeError):
        click.echo(text)
