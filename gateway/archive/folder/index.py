"""The index's tables of files, and every statement on them.

Of files with the same three UIDs, the one whose path sorts first is served. That depends on
nothing but the folder, so restarts and replicas agree.
"""

import json
import os
from array import array
from collections.abc import Iterable, Sequence
from contextlib import closing
from sqlite3 import Connection
from typing import NamedTuple

from gateway import limits
from gateway.archive.folder import catalog
from gateway.archive.folder.tree import UNKNOWN, span
from gateway.dicom.layout import Description, Target
from gateway.io.source import Changed, FileStat

SCHEMA = f"""
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- never reused: a changed file gets a new row
    path BLOB NOT NULL UNIQUE,
    size INTEGER NOT NULL, modified INTEGER NOT NULL, changed INTEGER NOT NULL,
    study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
    sop_class TEXT NOT NULL, number INTEGER NOT NULL,
    problem TEXT  -- why it is skipped
);
CREATE INDEX IF NOT EXISTS served ON files (study, series, instance, path) WHERE problem IS NULL;
CREATE INDEX IF NOT EXISTS by_instance ON files (instance);
CREATE INDEX IF NOT EXISTS skipped ON files (study) WHERE problem IS NOT NULL;
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY, record BLOB NOT NULL, description BLOB NOT NULL
);
CREATE TRIGGER IF NOT EXISTS forget AFTER DELETE ON files
    BEGIN DELETE FROM contents WHERE id = old.id; END;
CREATE TABLE IF NOT EXISTS mount (only INTEGER PRIMARY KEY, identity TEXT NOT NULL);
{catalog.SCHEMA}
"""

_PAGE_BYTES = 128 * limits.KIB  # Each client holds a page, however slow it is.
_FILE = "files.path, size, modified, changed"
_LISTED = "json_each(?) AS wanted CROSS JOIN files ON files.id = wanted.value"  # keeps their order


class Finding(NamedTuple):
    """What reading a file showed."""

    path: bytes
    stamp: FileStat
    target: Target
    """As much of it as is known."""
    problem: str | None = None
    sop_class: str = ""
    number: int = 0
    record: bytes = b""
    description: bytes = b""


class File(NamedTuple):
    path: bytes
    stamp: FileStat


def _within(target: Target) -> tuple[str, list[str]]:
    named = {column: uid for column, uid in target._asdict().items() if uid}
    return " AND ".join(f"{column} = ?" for column in named), list(named.values())


def ids(db: Connection, target: Target) -> "array[int]":
    """The files that are served for a target, in the order of series and Instance Number."""
    condition, uids = _within(target)
    rows = db.execute(
        f"""SELECT id, min(path) FROM files WHERE {condition} AND problem IS NULL
        GROUP BY series, instance ORDER BY series, number, instance""",
        uids,
    )
    return array("q", [row[0] for row in rows])


def page(db: Connection, wanted: Sequence[int]) -> list[File]:
    """Without any file that has changed or gone since its id was listed."""
    rows = db.execute(f"SELECT {_FILE} FROM {_LISTED}", [json.dumps(list(wanted))])
    return [File(path, FileStat(size, modified, changed)) for path, size, modified, changed in rows]


def described(db: Connection, wanted: Sequence[int]) -> list[tuple[File, Description]]:
    """As many of the files, from the first on, as memory should hold."""
    found, room = [], _PAGE_BYTES
    query = f"""SELECT files.id, {_FILE}, description
        FROM {_LISTED} CROSS JOIN contents ON contents.id = files.id"""
    with closing(db.execute(query, [json.dumps(list(wanted))])) as rows:
        for expected in wanted:
            row = rows.fetchone()
            if not row or row[0] != expected:
                raise Changed
            _, path, size, modified, changed, blob = row
            found.append(
                (File(path, FileStat(size, modified, changed)), Description.from_bytes(blob))
            )
            if (room := room - len(blob)) < 0:
                break
    return found


def owners(db: Connection, instance: str) -> list[bytes]:
    """The files that have a SOP Instance UID, in any series."""
    query = "SELECT path FROM files WHERE instance = ? AND problem IS NULL"
    return [path for (path,) in db.execute(query, [instance])]


def problems(db: Connection, target: Target) -> tuple[int, str]:
    """How many skipped files belong to a target, or may, and one's reason."""
    count, reason = db.execute(
        """SELECT count(*), min(problem) FROM files AS bad
        WHERE study = ?1 AND problem IS NOT NULL
        AND (?2 = '' OR series IN (?2, '')) AND (?3 = '' OR instance = ?3)
        AND NOT EXISTS (SELECT 1 FROM files WHERE instance = bad.instance
            AND study = bad.study AND series = bad.series AND problem IS NULL)""",
        target,
    ).fetchone()
    return count, reason or ""


def stamps(db: Connection, paths: Sequence[bytes]) -> dict[bytes, FileStat]:
    marks = ",".join("?" * len(paths))
    rows = db.execute(
        f"SELECT path, size, modified, changed FROM files WHERE path IN ({marks})", paths
    )
    return {row[0]: FileStat(*row[1:]) for row in rows}


def count_under(db: Connection, top: bytes) -> int:
    query = "SELECT count(*) FROM files WHERE path = ? OR (path > ? AND path < ?)"
    return int(db.execute(query, (top, *span(top))).fetchone()[0])


def paths_below(db: Connection, top: bytes, after: bytes, count: int) -> list[bytes]:
    low, high = span(top)
    query = "SELECT path FROM files WHERE path > ? AND path < ? ORDER BY path LIMIT ?"
    return [path for (path,) in db.execute(query, (max(low, after), high, count))]


def update(
    db: Connection,
    findings: Iterable[Finding],
    known: dict[bytes, FileStat],
    gone: Iterable[bytes] = (),
) -> None:
    """`known` is what the index said of the files before they were read."""
    touched = {_remove(db, path) for path in gone}
    for found in findings:
        indexed = stamps(db, [found.path]).get(found.path)
        if not found.problem and indexed == found.stamp:
            continue  # Another scan came first, and a response may be using its row.
        if found.stamp == UNKNOWN and indexed not in (None, known.get(found.path)):
            continue  # Another scan has read the file since this one failed to.
        before = _remove(db, found.path)
        # A file that is being rewritten still belongs to its study, which must not look whole.
        target = found.target if found.target.study or not before else before
        row = db.execute(
            "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (found.path, *found.stamp, *target, found.sop_class, found.number, found.problem),
        )
        if not found.problem:
            contents = row.lastrowid, found.record, found.description
            db.execute("INSERT INTO contents VALUES (?, ?, ?)", contents)
        touched |= {before, target}
    catalog.refresh(db, {(t.study, t.series) for t in touched if t and t.series})


def _remove(db: Connection, path: bytes) -> Target | None:
    row = db.execute("SELECT study, series, instance FROM files WHERE path = ?", [path]).fetchone()
    if row:
        db.execute("DELETE FROM files WHERE path = ?", [path])
    return Target(*row) if row else None


def mounted(db: Connection) -> str | None:
    """The identity of the root at which the indexed files were seen, if there are any."""
    row = db.execute("SELECT identity FROM mount WHERE EXISTS (SELECT 1 FROM files)").fetchone()
    return row[0] if row else None


def note_mount(db: Connection, identity: str) -> None:
    db.execute("INSERT OR REPLACE INTO mount VALUES (1, ?)", [identity])


def figures(db: Connection) -> dict[str, int]:
    studies, instances, skipped, total = db.execute(
        """SELECT (SELECT count(*) FROM studies), (SELECT total(instances) FROM series),
        (SELECT count(*) FROM files WHERE problem IS NOT NULL), (SELECT count(*) FROM files)"""
    ).fetchone()
    return {
        "index_studies": studies,
        "index_instances": int(instances),
        "index_skipped_files": skipped,
        "index_repeated_files": total - skipped - int(instances),
    }


def remarks(db: Connection, after: bytes, count: int) -> list[tuple[bytes, str]]:
    """Each skipped or repeated file, with what there is to say about it."""
    rows = db.execute(
        """SELECT path, problem,
            (SELECT min(path) FROM files WHERE problem IS NULL AND instance = f.instance
                AND study = f.study AND series = f.series AND path < f.path) AS served,
            (SELECT min(path) FROM files WHERE problem IS NULL AND instance = f.instance
                AND path < f.path) AS twin
        FROM files AS f WHERE path > ? AND (problem IS NOT NULL OR twin IS NOT NULL)
        ORDER BY path LIMIT ?""",
        (after, count),
    )
    return [(path, problem or _repeated(served, twin)) for path, problem, served, twin in rows]


def _repeated(served: bytes | None, twin: bytes) -> str:
    if served:
        return f"It repeats the UIDs of {os.fsdecode(served)}, which is served in its place."
    return (
        f"It has the SOP Instance UID of {os.fsdecode(twin)}, in another series. Both are served."
    )
