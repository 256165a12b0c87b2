"""The `doctor` command: what works, why the rest doesn't, and settings to start from."""

from pathlib import Path
from time import monotonic
from typing import Any

import yaml
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from gateway.archive.checks import Check
from gateway.archive.files.folder import FolderArchive
from gateway.archive.pacs.doctor import Probe
from gateway.cli.indexing import summary
from gateway.config import Settings
from gateway.config.pacs import Pacs
from gateway.config.s3 import S3
from gateway.config.types import Section
from gateway.errors import GatewayError
from gateway.telemetry.logs import logging_to_stderr

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": "dim"}
_ADDRESS = ("host", "port", "ae_title", "calling_ae_title", "retrieve")

Findings = tuple[list[Check], dict[str, Any] | None]
"""The checks, and the `archive` section that works, if there is one."""


async def doctor(settings: Settings, console: Console) -> bool:
    """Probe each archive, print the findings, and return whether all can be served."""
    working = {name: await _examine(settings, name, console) for name in settings.members}
    if failed := [name for name, section in working.items() if section is None]:
        subject = "The archive" if settings.archive else " and ".join(f"`{n}`" for n in failed)
        _show(console, f"\n{subject} can't be served yet. Fix the above, and run this again.")
        return False
    console.out(
        "\n# These settings work. Save them, and run `serve --config FILE`.", highlight=False
    )
    sections = {"archive": working[""]} if settings.archive else {"archives": working}
    console.out(yaml.safe_dump(sections, sort_keys=False), highlight=False, end="")
    return True


async def _examine(settings: Settings, name: str, console: Console) -> dict[str, Any] | None:
    """Probe one archive, print its checks, and return its section if it works."""
    section = settings.members[name]
    with logging_to_stderr("error", settings.log.format), console.status("Probing the archive"):
        if section.folder:
            checks, archive = await _examine_folder(section.folder, settings, name)
        elif section.s3:
            checks, archive = await _examine_bucket(section.s3, writable=section.writable)
        else:
            assert section.pacs
            checks, archive = await _examine_pacs(section.pacs, settings, name)
    if name:
        _show(console, Text(f"\nArchive {name}", "bold"))
    _show(console, _table(checks))
    roles = section.model_dump(include={"writable", "required"}, exclude_defaults=True)
    return archive | roles if archive else None


def _show(console: Console, text: RenderableType) -> None:
    """Print text. If the output is redirected, it goes as comments, so that the file is YAML."""
    if console.is_terminal:
        console.print(text)
        return
    with console.capture() as captured:
        console.print(text, width=console.width - len("# "))
    for line in captured.get().splitlines():
        console.out(f"# {line}".rstrip(), highlight=False)


async def _examine_pacs(pacs: Pacs, settings: Settings, member: str) -> Findings:
    probe = Probe(pacs, lambda: settings.state_folder(member))
    checks = [check async for check in probe.checks()]
    if not (working := probe.working):
        return checks, None
    address = {name: getattr(working, name) for name in _ADDRESS}
    return checks, {"pacs": address | _differences(working, Pacs(host=working.host))}


async def _examine_folder(folder: Path, settings: Settings, member: str) -> Findings:
    archive = FolderArchive(folder, settings.state_folder(member), settings.bulkdata.rules)
    checks, started = list[Check](), monotonic()
    try:
        async with archive.opened():
            files = await archive.count_files()
            checks.append(Check("read", "ok", f"Files: {files}.", monotonic() - started))
            started = monotonic()
            await archive.scan()
    except GatewayError as error:
        return [*checks, Check("index" if checks else "read", "failed", str(error))], None
    metrics, detail = archive.health().metrics, summary(archive.health())
    if doubtful := metrics["index_skipped_files"] or not metrics["index_instances"]:
        detail += " `dicomweb-gateway index` gives the reason for each file that is skipped."
    checks.append(Check("index", "warning" if doubtful else "ok", detail, monotonic() - started))
    return checks, {"folder": str(folder)}


async def _examine_bucket(bucket: S3, *, writable: bool) -> Findings:
    from gateway.archive.files.s3.doctor import BucketProbe  # Only a bucket needs botocore.

    probe = BucketProbe(bucket, writable=writable)
    checks = [check async for check in probe.checks()]
    if not (working := probe.working):
        return checks, None
    address = {"bucket": working.bucket}
    return checks, {"s3": address | _differences(working, S3(bucket=working.bucket))}


def _differences(section: Section, defaults: Section) -> dict[str, Any]:
    """Return the settings of a section that are not at their defaults."""
    return {name: _plain(value) for name, value in section if value != getattr(defaults, name)}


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
