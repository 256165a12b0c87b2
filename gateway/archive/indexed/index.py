"""The index's tables of files, and the statements on them.

Of files with the same three UIDs, the one whose path sorts first is served. That depends on
nothing but the folder, so restarts and replicas agree.
"""

import json
import math
import os
import time
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from sqlite3 import Connection
from typing import Any, NamedTuple

from gateway import limits
from gateway.archive.indexed import catalog, omissions
from gateway.archive.indexed.entries import UNKNOWN_STAT, FileEntry, ScanPage
from gateway.dicom.layout import Description, Target
from gateway.io.source import Changed, FileStat

SCHEMA = f"""
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- never reused: other content gets a new row
    path BLOB NOT NULL UNIQUE,
    size INTEGER NOT NULL, modified INTEGER NOT NULL, changed INTEGER NOT NULL,
    inode INTEGER NOT NULL,
    problem TEXT,  -- why it is skipped
    study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
    pending_until REAL,  -- a skipped file counts as pending until this time
    patient TEXT NOT NULL, sop_class TEXT NOT NULL, number INTEGER NOT NULL
);
-- Ids start at the time in microseconds, so that a rebuilt index doesn't reuse them either.
INSERT INTO sqlite_sequence SELECT 'files', CAST((julianday() - 2460000) * 864e8 AS INTEGER)
    WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = 'files');
CREATE INDEX IF NOT EXISTS served ON files (study, series, instance, path) WHERE problem IS NULL;
CREATE INDEX IF NOT EXISTS by_instance ON files (instance);
CREATE INDEX IF NOT EXISTS by_inode ON files (inode);
CREATE INDEX IF NOT EXISTS latest_skipped ON files (id) WHERE problem IS NOT NULL;
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY, record BLOB NOT NULL, description BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS mount (only INTEGER PRIMARY KEY, identity TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS totals (
    only INTEGER PRIMARY KEY, studies INTEGER, instances INTEGER, skipped INTEGER, files INTEGER
);
INSERT OR IGNORE INTO totals VALUES (1, 0, 0, 0, 0);
CREATE TRIGGER IF NOT EXISTS file_added AFTER INSERT ON files BEGIN
    UPDATE totals SET files = files + 1, skipped = skipped + (new.problem IS NOT NULL);
END;
CREATE TRIGGER IF NOT EXISTS file_removed AFTER DELETE ON files BEGIN
    UPDATE totals SET files = files - 1, skipped = skipped - (old.problem IS NOT NULL);
    DELETE FROM contents WHERE id = old.id;
END;
{omissions.SCHEMA}
{catalog.SCHEMA}
"""

_PAGE_BYTES = 128 * limits.KIB  # Each client holds a page, however slow it is.
_REWRITE_SECONDS = 60  # A file that was whole counts as being rewritten for this long.
_ENTRY = "files.path, size, modified, changed, inode, problem"
_LISTED = "json_each(?) AS wanted CROSS JOIN files ON files.id = wanted.value"  # in the given order


class ReadResult(NamedTuple):
    """The result of reading one file: its index record, or why it can't be served."""

    entry: FileEntry
    target: Target = Target("")
    """The file's UIDs. Those that could not be read are empty."""
    skip_reason: str | None = None
    unread: bool = False
    """Whether the problem kept the content from being read, so that it has to be tried again."""
    stray: bool = False
    """Whether an unread file is unlikely to be DICOM. It is pending only if its study is known."""
    patient: str = ""
    """The result of `catalog.patient_key`."""
    sop_class: str = ""
    number: int = 0
    record: bytes = b""
    description: bytes = b""


class FileRow(NamedTuple):
    id: int
    entry: FileEntry
    target: Target
    pending_until: float | None


def _entry(row: Sequence[Any]) -> FileEntry:
    return FileEntry(row[0], FileStat(row[1], row[2], row[3]), row[4], row[5] or "")


def ids(db: Connection, target: Target, patient: str | None = None) -> "array[int]":
    """Return the files that are served for a target, by series and Instance Number."""
    named = {column: uid for column, uid in target._asdict().items() if uid}
    condition = " AND ".join(f"{column} = ?" for column in named)
    rows = db.execute(
        f"""SELECT id, patient, min(path) FROM files WHERE {condition} AND problem IS NULL
        GROUP BY series, instance ORDER BY series, number, instance""",
        list(named.values()),
    )
    return array("q", [row[0] for row in rows if patient in (None, row[1])])


def entries_by_id(db: Connection, wanted: Sequence[int]) -> list[FileEntry]:
    """Return the files with these ids, but for any that has changed or gone since."""
    rows = db.execute(f"SELECT {_ENTRY} FROM {_LISTED}", [json.dumps(list(wanted))])
    return list(map(_entry, rows))


def described(db: Connection, wanted: Sequence[int]) -> list[tuple[FileEntry, Description]]:
    """Return the first of these files that fit in a page, or raise `Changed` if one has gone."""
    found, room = [], _PAGE_BYTES
    query = f"""SELECT {_ENTRY}, files.id, description
        FROM {_LISTED} CROSS JOIN contents ON contents.id = files.id"""
    with closing(db.execute(query, [json.dumps(list(wanted))])) as rows:
        for expected in wanted:
            row = rows.fetchone()
            if not row or row[-2] != expected:
                raise Changed
            found.append((_entry(row), Description.from_bytes(row[-1])))
            if (room := room - len(row[-1])) < 0:
                break
    return found


def owners(db: Connection, instance: str) -> list[bytes]:
    """Return the files that have a SOP Instance UID, in any series."""
    query = "SELECT path FROM files WHERE instance = ? AND problem IS NULL"
    return [path for (path,) in db.execute(query, [instance])]


def entry_at(db: Connection, path: bytes) -> FileEntry | None:
    row = _row(db, path)
    return row.entry if row else None


def entries_in(db: Connection, page: ScanPage) -> Iterator[FileEntry]:
    """Yield what the index holds in a page's range of paths."""
    scan_path, prefix = page.scan_path, page.scan_path.prefix
    if not page.after and (top := entry_at(db, scan_path.path)):
        yield top
    # The row of an unreadable directory stands for all below it, so only a full walk removes it.
    start = prefix if scan_path.recursive else prefix + b"\0"
    end = scan_path.path + b"0" if scan_path.path else b"\xff" * 256  # "0" follows the slash.
    depth = "" if scan_path.recursive else f"AND NOT instr(substr(path, {len(prefix) + 1}), x'2f')"
    rows = db.execute(
        f"SELECT {_ENTRY} FROM files WHERE path >= ? AND path < ? {depth}",
        (page.after + b"\0" if page.after else start, page.last + b"\0" if page.last else end),
    )
    yield from map(_entry, rows)


def former_path(db: Connection, entry: FileEntry) -> bytes | None:
    """Return another path under which this very file is indexed, as before its directory moved."""
    rows = db.execute(
        """SELECT path FROM files WHERE inode = ? AND size = ? AND modified = ? AND changed = ?
        AND inode != 0 AND pending_until IS NULL""",
        (entry.inode, *entry.stat),
    )
    name = entry.path.rpartition(b"/")[2]
    return next((path for (path,) in rows.fetchall() if path.rpartition(b"/")[2] == name), None)


def latest_skipped(db: Connection, count: int, *, only_pending: bool) -> list[bytes]:
    """Return the paths of the skipped files that were recorded last."""
    which = "INDEXED BY pending WHERE pending_until" if only_pending else "WHERE problem"
    query = f"SELECT path FROM files {which} IS NOT NULL ORDER BY id DESC LIMIT ?"
    return [path for (path,) in db.execute(query, [count])]


def move(db: Connection, moves: Iterable[tuple[bytes, bytes]]) -> None:
    """Give files their new paths. They keep their ids, so answers under way can go on."""
    series = set()
    for old, new in moves:
        if row := _row(db, old):
            db.execute("UPDATE files SET path = ? WHERE id = ?", (new, row.id))
            series.add(row.target[:2])
    catalog.refresh(db, series)


def update(db: Connection, results: Iterable[ReadResult], gone: Iterable[bytes]) -> bool:
    """Record results, remove the files that have gone, and return whether anything changed."""
    removed = [row for path in gone if (row := _row(db, path))]
    displaced, whole, changed = list(removed), [], bool(removed)
    db.executemany("DELETE FROM files WHERE id = ?", [(row.id,) for row in removed])
    for found in results:
        row = _row(db, found.entry.path)
        if row and _is_recorded(row, found):
            continue
        changed = True
        if row and _has_content(db, row, found):
            query = "UPDATE files SET changed = ?, inode = ? WHERE id = ?"
            db.execute(query, (found.entry.stat.changed, found.entry.inode, row.id))
            continue
        if row:
            db.execute("DELETE FROM files WHERE id = ?", [row.id])
            removed.append(row)
            if not row.entry.skip_reason or not _is_same_file(row, found):
                displaced.append(row)
        _insert(db, found, row)
        if not found.skip_reason:
            whole.append(found.target)
    omissions.note_found(db, whole)
    omissions.note_missing(db, [r.target for r in displaced if r.target.study or r.pending_until])
    served = [row.target for row in removed if not row.entry.skip_reason]
    catalog.refresh(db, {target[:2] for target in served + whole})
    return changed


def _row(db: Connection, path: bytes) -> FileRow | None:
    row = db.execute(
        f"SELECT {_ENTRY}, id, study, series, instance, pending_until FROM files WHERE path = ?",
        [path],
    ).fetchone()
    return FileRow(row[6], _entry(row), Target(*row[7:10]), row[10]) if row else None


def _is_same_file(row: FileRow, found: ReadResult) -> bool:
    return not found.entry.inode or found.entry.inode == row.entry.inode


def _is_recorded(row: FileRow, found: ReadResult) -> bool:
    """Return whether another scan came first, or this file failed in the same way before."""
    if row.entry.stat != UNKNOWN_STAT:
        return row.entry.stat == found.entry.stat
    return found.skip_reason == row.entry.skip_reason and found.unread and _is_same_file(row, found)


def _has_content(db: Connection, row: FileRow, found: ReadResult) -> bool:
    """Return whether a row already holds what was read, so that it can keep its id."""
    query = "SELECT 1 FROM contents WHERE id = ? AND record = ? AND description = ?"
    return row.entry.stat[:2] == found.entry.stat[:2] and bool(
        db.execute(query, (row.id, found.record, found.description)).fetchone()
    )


def _insert(db: Connection, found: ReadResult, before: FileRow | None) -> None:
    """Add a file's row. `before` is the row that its path had, which may tell its study."""
    entry, target, pending_until = found.entry, found.target, None
    if found.unread:
        entry = entry._replace(stat=UNKNOWN_STAT)
        if before and _is_same_file(before, found):
            entry, target = entry._replace(inode=before.entry.inode), before.target
        if target.study or not found.stray:
            pending_until = math.inf
    elif found.skip_reason and before and before.target.study:
        # A file that is being rewritten still belongs to its study, which must not look whole.
        target = target if target.study else before.target
        if before.pending_until or not before.entry.skip_reason:
            pending_until = time.time() + _REWRITE_SECONDS
    keys = found.patient, found.sop_class, found.number
    number = db.execute(
        "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (entry.path, *entry.stat, entry.inode, found.skip_reason, *target, pending_until, *keys),
    ).lastrowid
    if not found.skip_reason:
        contents = number, found.record, found.description
        db.execute("INSERT INTO contents VALUES (?, ?, ?)", contents)


def mounted(db: Connection) -> str | None:
    """Return the identity of the root at which the indexed files were seen, if there are any."""
    row = db.execute("SELECT identity FROM mount WHERE EXISTS (SELECT 1 FROM files)").fetchone()
    return row[0] if row else None


def note_mount(db: Connection, identity: str) -> None:
    db.execute("INSERT OR REPLACE INTO mount VALUES (1, ?)", [identity])


def metrics(db: Connection) -> dict[str, int]:
    """Return the index's totals, under the names of their metrics."""
    query = "SELECT studies, instances, skipped, files FROM totals"
    studies, instances, skipped, files = db.execute(query).fetchone()
    return {
        "index_studies": studies,
        "index_instances": instances,
        "index_skipped_files": skipped,
        "index_repeated_files": files - skipped - instances,
    }


def skipped_files(db: Connection, after: bytes, count: int) -> list[tuple[bytes, str]]:
    """Return the next files that are skipped, repeated or in conflict, each with the reason."""
    rows = db.execute(
        """SELECT path, problem,
            (SELECT min(path) FROM files WHERE problem IS NULL AND instance = f.instance
                AND study = f.study AND series = f.series AND path < f.path) AS served,
            (SELECT min(path) FROM files WHERE problem IS NULL AND instance = f.instance
                AND path < f.path) AS same_uid,
            CASE WHEN EXISTS (SELECT 1 FROM studies WHERE study = f.study AND split) THEN
                (SELECT path FROM files WHERE problem IS NULL AND study = f.study
                    AND patient NOT IN (f.patient, '')) END AS other_patient
        FROM files AS f WHERE path > ? AND coalesce(problem, same_uid, other_patient) IS NOT NULL
        ORDER BY path LIMIT ?""",
        (after, count),
    )
    return [(path, problem or _conflict(*others)) for path, problem, *others in rows]


def _conflict(served: bytes | None, same_uid: bytes | None, other_patient: bytes) -> str:
    if served:
        return f"It repeats the UIDs of {os.fsdecode(served)}, which is served in its place."
    if same_uid:
        conflict = f"It has the SOP Instance UID of {os.fsdecode(same_uid)}, in another series."
    else:
        other = os.fsdecode(other_patient)
        conflict = f"It is in the study of {other}, but has another Patient ID or issuer."
    return f"{conflict} Both are served."
