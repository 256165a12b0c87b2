"""The `doctor` command: what works, why the rest doesn't, and settings to start from."""

from pathlib import Path
from time import monotonic
from typing import Any

import yaml
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from gateway.archive.checks import Check
from gateway.archive.folder import FolderArchive
from gateway.archive.pacs.doctor import Probe
from gateway.cli.indexing import summary
from gateway.config import Settings
from gateway.config.pacs import Pacs
from gateway.config.s3 import S3
from gateway.errors import GatewayError
from gateway.telemetry.logs import logging_to_stderr

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": "dim"}
_ADDRESS = ("host", "port", "ae_title", "calling_ae_title", "retrieve")

Findings = tuple[list[Check], dict[str, Any] | None]
"""The checks, and the `archive` section that works, if there is one."""


async def doctor(settings: Settings, console: Console) -> bool:
    """Probe the archive, print the findings, and return whether it can be served."""
    folder, pacs = settings.archive.folder, settings.archive.pacs
    with logging_to_stderr("error", settings.log.format), console.status("Probing the archive"):
        if folder:
            checks, archive = await _examine_folder(folder, settings)
        elif bucket := settings.archive.s3:
            checks, archive = await _examine_bucket(bucket, writable=settings.archive.writable)
        else:
            assert pacs
            checks, archive = await _examine_pacs(pacs, settings)
    _show(console, _table(checks))
    if archive is None:
        _show(console, "\nThe archive can't be served yet. Fix the above, and run this again.")
        return False
    if settings.archive.writable:
        archive["writable"] = True
    console.out(
        "\n# These settings work. Save them, and run `serve --config FILE`.", highlight=False
    )
    console.out(yaml.safe_dump({"archive": archive}, sort_keys=False), highlight=False, end="")
    return True


def _show(console: Console, text: RenderableType) -> None:
    """Print text. If the output is redirected, it goes as comments, so that the file is YAML."""
    if console.is_terminal:
        console.print(text)
        return
    with console.capture() as captured:
        console.print(text, width=console.width - len("# "))
    for line in captured.get().splitlines():
        console.out(f"# {line}".rstrip(), highlight=False)


async def _examine_pacs(pacs: Pacs, settings: Settings) -> Findings:
    probe = Probe(pacs, settings.state_folder)
    checks = [check async for check in probe.checks()]
    if not (working := probe.working):
        return checks, None
    section = {name: getattr(working, name) for name in _ADDRESS}
    for name, default in Pacs(host=working.host):
        if (value := getattr(working, name)) != default:
            section[name] = _plain(value)
    return checks, {"pacs": section}


async def _examine_folder(folder: Path, settings: Settings) -> Findings:
    archive = FolderArchive(folder, settings.state_folder(), settings.bulkdata.rules)
    checks, started = list[Check](), monotonic()
    try:
        async with archive.opened():
            files = await archive.count_files()
            checks.append(Check("read", "ok", f"Files: {files}.", monotonic() - started))
            started = monotonic()
            await archive.scan()
    except GatewayError as error:
        return [*checks, Check("index" if checks else "read", "failed", str(error))], None
    metrics, detail = archive.health().metrics, summary(archive)
    if doubtful := metrics["index_skipped_files"] or not metrics["index_instances"]:
        detail += " `dicomweb-gateway index` gives the reason for each file that is skipped."
    checks.append(Check("index", "warning" if doubtful else "ok", detail, monotonic() - started))
    return checks, {"folder": str(folder)}


async def _examine_bucket(bucket: S3, *, writable: bool) -> Findings:
    from gateway.archive.s3.doctor import BucketProbe  # Only a bucket needs botocore.

    probe = BucketProbe(bucket, writable=writable)
    checks = [check async for check in probe.checks()]
    if not (working := probe.working):
        return checks, None
    section = {"bucket": working.bucket}
    for name, default in S3(bucket=working.bucket):
        if (value := getattr(working, name)) != default:
            section[name] = _plain(value)
    return checks, {"s3": section}


def _plain(value: Any) -> Any:
    """Return a setting's value in the plain types that YAML can hold."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "model_fields_set"):
        return {name: _plain(inner) for name, inner in value if inner is not None}
    return value if isinstance(value, int | float) else str(value)


def _table(checks: list[Check]) -> Table:
    table = Table("Check", "Result", box=None, pad_edge=False)
    table.add_column("Time", justify="right", no_wrap=True)
    table.add_column("Detail", overflow="fold")
    for check in checks:
        time = "" if check.seconds is None else f"{check.seconds * 1000:.0f} ms"
        verdict = Text(check.verdict, _COLOURS[check.verdict])
        table.add_row(check.name, verdict, time, Text(check.detail))
    return table
