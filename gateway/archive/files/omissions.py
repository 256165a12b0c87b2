"""Queries for the files that the index knows it lacks, and the notices of them.

An instance is *pending* while it may be in the storage but can't be served: its file has left its
path and may have another, or can't be opened, or is being rewritten. A pending file whose study
is unknown may belong to any study. A *damaged* file was read, and can't be served as it is.
"""

import json
import time
from collections.abc import Iterable, Sequence
from sqlite3 import Connection
from typing import NamedTuple

from gateway.archive.database import IN_LIST
from gateway.archive.files.entries import BEING_WRITTEN
from gateway.dicom.describe.layout import Target
from gateway.errors import Unavailable
from gateway.notices import Code, Notice

# `missing` holds the UIDs of files that have left their paths, until the scheduler has proved
# that they are nowhere else in the storage.
SCHEMA = """
CREATE TABLE IF NOT EXISTS missing (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
    UNIQUE (study, series, instance)
);
CREATE INDEX IF NOT EXISTS skipped ON files (study) WHERE problem IS NOT NULL;
CREATE INDEX IF NOT EXISTS pending ON files (pending_until) WHERE pending_until IS NOT NULL;
"""

_HAS_NO_COPY = """NOT EXISTS (SELECT 1 FROM files WHERE instance = bad.instance
    AND study = bad.study AND series = bad.series AND problem IS NULL)"""
_IS_LACKING = f"problem IS NOT NULL AND NOT rejected AND {_HAS_NO_COPY}"
_IS_UNFINISHED = f"problem = '{BEING_WRITTEN}'"
IS_DAMAGED = f"{_IS_LACKING} AND NOT {_IS_UNFINISHED}"
"""The condition that answers lack the file `bad`, and that waiting won't help."""

_MAY_BELONG = """study IN (:study, '') AND (:series = '' OR series IN (:series, ''))
    AND (:instance = '' OR instance IN (:instance, ''))"""
_BELONGS = "study = :study AND (:series = '' OR series IN (:series, ''))"
_PENDING_FILES = f"files AS bad INDEXED BY pending WHERE pending_until > :now AND {IS_DAMAGED}"
_CHANGING = "Files are being added, changed or moved, and it may be among them. Ask again."


class IndexIncomplete(Unavailable):
    """The index lacks what was asked for, but can't prove that the storage does."""

    def __init__(self, message: str = _CHANGING) -> None:
        super().__init__(message)


class Omissions(NamedTuple):
    """What an answer about one target would lack."""

    missing: bool
    """Whether a file of it is being looked for."""
    unfinished: bool
    """Whether a file of it was being written when it was read."""
    unreadable: str | None
    """Why a pending file that may belong to it can't be read."""
    skipped: int
    """How many skipped files do belong to it."""
    reason: str | None
    """Why one of those was skipped."""

    @property
    def notices(self) -> list[Notice]:
        found = [Notice(Code.CHANGING)] if self.missing or self.unfinished else []
        if self.skipped:
            found.append(Notice(Code.DAMAGED, self.skipped))
        elif self.unreadable:
            found.append(Notice(Code.UNREADABLE))
        return found


def of_target(db: Connection, target: Target) -> Omissions:
    """Return what a retrieve of the target would lack."""
    row = db.execute(
        f"""SELECT EXISTS (SELECT 1 FROM missing WHERE {_MAY_BELONG}),
            EXISTS (SELECT 1 FROM files AS bad
                WHERE {_BELONGS} AND {_MAY_BELONG} AND {_IS_LACKING} AND {_IS_UNFINISHED}),
            (SELECT problem FROM {_PENDING_FILES} AND {_MAY_BELONG}),
            count(*), min(problem)
        FROM files AS bad WHERE {_BELONGS} AND :instance IN ('', instance) AND {IS_DAMAGED}""",
        target._asdict() | {"now": time.time()},
    ).fetchone()
    return Omissions(bool(row[0]), bool(row[1]), *row[2:])


def search_notices(db: Connection, studies: Sequence[str] | None) -> list[Notice]:
    """Return the notices of a search in these studies, or in all if they are None."""
    among = "1" if studies is None else "study IN (SELECT value FROM json_each(:studies))"
    damaged = f"files AS bad WHERE {among} AND study != '' AND {IS_DAMAGED}"
    found = db.execute(
        f"""SELECT EXISTS (SELECT 1 FROM {_PENDING_FILES} AND {among}),
            {"0" if studies is None else f"EXISTS (SELECT 1 FROM {damaged})"}""",
        {"now": time.time(), "studies": studies is not None and json.dumps(["", *studies])},
    ).fetchone()
    codes = Code.UNREADABLE, Code.DAMAGED
    return [Notice(code) for code, due in zip(codes, found, strict=True) if due]


def has_unplaced_files(db: Connection) -> bool:
    """Return whether a file can't be read that may belong to any study."""
    query = f"SELECT 1 FROM {_PENDING_FILES} AND study = ''"
    return bool(db.execute(query, {"now": time.time()}).fetchone())


def note_missing(db: Connection, targets: Iterable[Target]) -> None:
    """Record that files have left their paths, unless other files hold the same instances."""
    db.executemany(
        f"""INSERT OR REPLACE INTO missing (study, series, instance)
        SELECT * FROM (SELECT ? AS study, ? AS series, ? AS instance) AS bad
        WHERE {_HAS_NO_COPY}""",
        targets,
    )


def note_found(db: Connection, targets: Iterable[Target]) -> None:
    """Record that instances are no longer missing."""
    query = "DELETE FROM missing WHERE study = ? AND series = ? AND instance = ?"
    if (found := db.executemany(query, targets).rowcount) > 0:
        db.execute("UPDATE totals SET found = found + ?", [found])


def count_found(db: Connection) -> int:
    """Return how many missing files have turned up so far."""
    return int(db.execute("SELECT found FROM totals").fetchone()[0])


def is_missing(db: Connection, target: Target) -> bool:
    query = "SELECT 1 FROM missing WHERE study = ? AND series = ? AND instance = ?"
    return bool(db.execute(query, target).fetchone())


def last_missing(db: Connection, studies: Sequence[str] | None = None) -> int:
    """Return the number of the latest missing file, of these studies or of any, or else 0."""
    if studies is None:
        return db.execute("SELECT max(number) FROM missing").fetchone()[0] or 0
    query = f"SELECT max(number) FROM missing WHERE study {IN_LIST}"
    return db.execute(query, [json.dumps(studies)]).fetchone()[0] or 0


def forget_missing(db: Connection, last: int) -> None:
    """Count the missing files up to a number as removed."""
    db.execute("DELETE FROM missing WHERE number <= ?", [last])
