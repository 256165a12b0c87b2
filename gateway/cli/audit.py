"""The `audit` command, which prints who retrieved what from the files of the audit trail."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime
from itertools import groupby
from operator import attrgetter

import click

from gateway.audit.files import AuditFile
from gateway.audit.summary import Access, Action, AuditSummary, Criteria
from gateway.cli.output import printable
from gateway.errors import SetupError

_HEADINGS = {
    Action.RETRIEVED: "Retrieved",
    Action.LISTED: "Only saw it listed",
    Action.UPLOADED: "Uploaded",
    Action.SHARED: "Made a link",
    Action.UNSERVED: "Asked, but got nothing",
}
_COLUMNS = "FIRST (UTC)", "LAST (UTC)", "REQUESTS", "WHO", "PATIENT", "STUDY", "NOTE"
_ROW = "  {:19}  {:19}  {:>8}  {:24}  {:16}  {}  {}"
_TIME = "%Y-%m-%d %H:%M:%S"


def print_accesses(files: Sequence[str], since: str | None, **texts: str | None) -> None:
    """Print the report on some files. `texts` holds the options `patient`, `study` and `who`."""
    given = {name: _text(name, text) for name, text in texts.items() if text is not None}
    criteria = Criteria(since=None if since is None else _moment(since), **given)
    try:
        with closing(AuditSummary(criteria)) as summary:
            read = [_read(name, summary) for name in dict.fromkeys(files)]
            for line in _report(summary, read):
                click.echo(line)
    except sqlite3.OperationalError as error:
        raise SetupError(
            f"Can't write a temporary file: {error}. Set TMPDIR to a folder with more room."
        ) from None


def _text(option: str, text: str) -> str:
    """Return an option's text without padding. An unset shell variable must not match everyone."""
    if not text.strip():
        raise SetupError(f"--{option} is empty. Give it a value, or leave it out.")
    return text.strip().encode(errors="replace").decode()


def _moment(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise SetupError("Write --since as 2026-01-31, or as 2026-01-31T09:30+01:00.") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _read(name: str, summary: AuditSummary) -> AuditFile:
    audit_file = AuditFile("Standard input" if name == "-" else name)
    try:
        with open(0 if name == "-" else name, "rb") as file:
            for record in audit_file.records(file):
                summary.add(record)
    except OSError as error:
        raise SetupError(f"Can't read {name}: {error.strerror}.") from None
    return audit_file


def _report(summary: AuditSummary, files: Sequence[AuditFile]) -> Iterator[str]:
    """Yield the report's lines. Its warnings are among them, so that a saved copy keeps them."""
    action = None
    for action, accesses in groupby(summary.accesses(), attrgetter("action")):
        yield _HEADINGS[action]
        yield _ROW.format(*_COLUMNS)
        yield from map(_row, accesses)
        yield ""
    if not action:
        yield "No access matches."
    yield from (f"Warning: {printable(warning)}" for warning in _warnings(summary, files))


def _row(access: Access) -> str:
    notes = []
    if access.link:
        is_used = access.maker and access.action is not Action.SHARED
        notes.append(f"link {_cell(access.link)}" + f" from {_cell(access.maker)}" * bool(is_used))
    if access.broken:
        notes.append(f"{access.broken} broke off")
    times = access.first.strftime(_TIME), access.last.strftime(_TIME)
    names = map(_cell, (access.who, access.patient, access.study))
    return _ROW.format(*times, access.requests, *names, ", ".join(notes)).rstrip()


def _cell(text: str) -> str:
    """Return a user's text in a form that can't pass for other cells or rows, or for none."""
    escaped = printable(text.replace("\\", "\\\\").replace('"', '\\"'))
    return f'"{escaped}"' if " " in text or text == "-" else escaped or "-"


def _warnings(summary: AuditSummary, files: Sequence[AuditFile]) -> Iterator[str]:
    if count := summary.without_patients:
        yield (
            f"Lines from an earlier release name no patient ({count} here). They count for a "
            "patient only if a newer line names the same study. Use --study to find the rest."
        )
    for file in files:
        if file.unread:
            yield (
                f"{file.name} has lines that are torn or are not audit records ({file.unread}, "
                f"first at line {file.first_unread}), so accesses may be missing."
            )
        if file.cut_short:
            yield f"{file.name} is corrupt or breaks off, so accesses may be missing."
        elif not file.has_records:
            yield f"{file.name} is empty."
