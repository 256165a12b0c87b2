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

HAS_NO_COPY = """NOT EXISTS (SELECT 1 FROM files WHERE instance = bad.instance
    AND study = bad.study AND series = bad.series AND problem IS NULL)"""
"""The condition that no whole file stands in for the skipped file `bad`."""

_MAY_BELONG = """study IN (:study, '') AND (:series = '' OR series IN (:series, ''))
    AND (:instance = '' OR instance IN (:instance, ''))"""
_PENDING_FILES = f"files AS bad INDEXED BY pending WHERE pending_until > :now AND {HAS_NO_COPY}"


class IndexIncomplete(Unavailable):
    """The index lacks what was asked for, but can't prove that the storage does."""


class Omissions(NamedTuple):
    """What an answer about one target would lack."""

    missing: bool
    """Whether a file that may belong to it is being looked for."""
    unreadable: str | None
    """Why a pending file that may belong to it can't be read."""
    skipped: int
    """How many skipped files do belong to it."""
    reason: str | None
    """Why one of those was skipped."""

    @property
    def notices(self) -> list[Notice]:
        found = [Notice(Code.CHANGING)] if self.missing else []
        if self.skipped:
            found.append(Notice(Code.DAMAGED, self.skipped))
        elif self.unreadable:
            found.append(Notice(Code.UNREADABLE))
        return found


def of_target(db: Connection, target: Target) -> Omissions:
    """Return what a retrieve of the target would lack."""
    row = db.execute(
        f"""SELECT EXISTS (SELECT 1 FROM missing WHERE {_MAY_BELONG}),
            (SELECT problem FROM {_PENDING_FILES} AND {_MAY_BELONG}),
            count(*), min(problem)
        FROM files AS bad WHERE study = :study AND problem IS NOT NULL AND {HAS_NO_COPY}
            AND (:series = '' OR series IN (:series, '')) AND :instance IN ('', instance)""",
        target._asdict() | {"now": time.time()},
    ).fetchone()
    return Omissions(bool(row[0]), *row[1:])


def search_notices(db: Connection, studies: Sequence[str] | None) -> list[Notice]:
    """Return the notices of a search in these studies, or in all if they are None."""
    among = "1" if studies is None else "study IN (SELECT value FROM json_each(:studies))"
    damaged = f"files AS bad WHERE {among} AND study != '' AND problem IS NOT NULL"
    found = db.execute(
        f"""SELECT EXISTS (SELECT 1 FROM missing WHERE {among}),
            EXISTS (SELECT 1 FROM {_PENDING_FILES} AND {among}),
            {"0" if studies is None else f"EXISTS (SELECT 1 FROM {damaged} AND {HAS_NO_COPY})"}""",
        {"now": time.time(), "studies": studies is not None and json.dumps(["", *studies])},
    ).fetchone()
    codes = Code.CHANGING, Code.UNREADABLE, Code.DAMAGED
    return [Notice(code) for code, due in zip(codes, found, strict=True) if due]


def note_missing(db: Connection, targets: Iterable[Target]) -> None:
    """Record that files have left their paths, unless other files hold the same instances."""
    db.executemany(
        f"""INSERT OR REPLACE INTO missing (study, series, instance)
        SELECT * FROM (SELECT ? AS study, ? AS series, ? AS instance) AS bad WHERE {HAS_NO_COPY}""",
        targets,
    )


def note_found(db: Connection, targets: Iterable[Target]) -> None:
    """Record that instances are no longer missing."""
    db.executemany("DELETE FROM missing WHERE study = ? AND series = ? AND instance = ?", targets)


def is_missing(db: Connection, target: Target) -> bool:
    query = "SELECT 1 FROM missing WHERE study = ? AND series = ? AND instance = ?"
    return bool(db.execute(query, target).fetchone())


def last_missing(db: Connection) -> int:
    """Return the number of the latest missing file, or 0 if none is missing."""
    return db.execute("SELECT max(number) FROM missing").fetchone()[0] or 0


def forget_missing(db: Connection, last: int) -> None:
    """Count the missing files up to a number as removed."""
    db.execute("DELETE FROM missing WHERE number <= ?", [last])
