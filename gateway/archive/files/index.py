"""Queries on the index's table of files.

Of files with the same three UIDs, the one whose path sorts first is served. That depends on
nothing but the storage, so restarts and replicas agree. If they name different patients, none is
served, and a search for each patient finds the first of theirs.
"""

import json
from array import array
from collections.abc import Iterator, Sequence
from contextlib import closing
from sqlite3 import Connection
from typing import Any, NamedTuple

from gateway import limits
from gateway.archive.database import IN_LIST
from gateway.archive.files.entries import FileEntry, ScanPage, ScanPath
from gateway.dicom.describe.layout import Description, Target
from gateway.dicom.patient import PatientIdentity, people_in_study
from gateway.io.source import Changed, FileStat

SERVED = "problem IS NULL AND NOT rejected"
"""The condition that a file is served, unless another has the same UIDs."""

_PAGE_BYTES = 128 * limits.KIB  # Each client holds a page, however slow it is.
_ENTRY = "files.path, size, modified, changed, inode, problem, etag"
_LISTED = "json_each(?) AS wanted CROSS JOIN files ON files.id = wanted.value"  # in the given order


class FileRow(NamedTuple):
    """What the index holds of one path."""

    id: int
    entry: FileEntry
    target: Target
    pending_until: float | None


def _entry(row: Sequence[Any]) -> FileEntry:
    return FileEntry(row[0], FileStat(row[1], row[2], row[3]), row[4], row[5] or "", row[6])


def _served(target: Target) -> tuple[str, list[str]]:
    """Return the condition that a file is of a target and may be served, and its parameters."""
    named = {column: uid for column, uid in target._asdict().items() if uid}
    return " AND ".join([*(f"{column} = ?" for column in named), SERVED]), list(named.values())


def ids(db: Connection, target: Target, patients: list[str] | None = None) -> "array[int]":
    """Return the files that are served for a target, by series and Instance Number."""
    condition, values = _served(target)
    if patients is not None:
        condition, values = f"{condition} AND patient {IN_LIST}", [*values, json.dumps(patients)]
    rows = db.execute(
        f"""SELECT id, min(path) FROM files WHERE {condition}
        GROUP BY series, instance ORDER BY series, number, instance""",
        values,
    )
    return array("q", [row[0] for row in rows])


def header_only(db: Connection, instance: Target) -> list[tuple[FileEntry, Description]]:
    """Return an instance's file, if it is skipped only because it is an image without pixels.

    It may have been stored so on purpose, so it stays at its own URL, though its series lacks it.
    """
    query = """SELECT id FROM files JOIN contents USING (id)
        WHERE study = ? AND series = ? AND instance = ? AND NOT rejected ORDER BY path LIMIT 1"""
    found = described(db, [number for (number,) in db.execute(query, instance)])
    return [(entry._replace(skip_reason=""), description) for entry, description in found]


def people(db: Connection, target: Target) -> list[list[str]]:
    """Return the patients of a target's files, each as the keys of its identities."""
    condition, values = _served(target)
    rows = db.execute(f"SELECT DISTINCT patient FROM files WHERE {condition}", values).fetchall()
    if len(rows) == 1:
        return [list(rows[0])]
    found = people_in_study(PatientIdentity.from_key(key) for (key,) in rows)
    return [[identity.key for identity in person] for person in found]


def paths_of(db: Connection, study: str) -> list[bytes]:
    query = "SELECT path FROM files WHERE study = ? AND problem IS NULL"
    return [path for (path,) in db.execute(query, [study])]


def count_below(db: Connection, directory: bytes, most: int) -> int:
    """Return the number of files below a directory, counting no further than `most`."""
    query = "SELECT count(*) FROM (SELECT 1 FROM files WHERE path >= ? AND path < ? LIMIT ?)"
    below = ScanPath(directory)
    return int(db.execute(query, (below.prefix, below.end, most)).fetchone()[0])


def holds_only(db: Connection, directory: bytes, study: str) -> bool:
    """Return whether no file below a directory is known to be of another study."""
    query = "SELECT 1 FROM files WHERE path >= ? AND path < ? AND study NOT IN (?, '')"
    below = ScanPath(directory)
    return not db.execute(query, (below.prefix, below.end, study)).fetchone()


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


def rejected_id(db: Connection, target: Target) -> int | None:
    """Return the file that would be served for an instance, if a note did not reject it."""
    query = """SELECT id FROM files WHERE study = ? AND series = ? AND instance = ?
        AND problem IS NULL AND rejected ORDER BY path"""
    return next((number for (number,) in db.execute(query, target).fetchall()), None)


def row_at(db: Connection, path: bytes) -> FileRow | None:
    row = db.execute(
        f"SELECT {_ENTRY}, id, study, series, instance, pending_until FROM files WHERE path = ?",
        [path],
    ).fetchone()
    return FileRow(row[7], _entry(row), Target(*row[8:11]), row[11]) if row else None


def entry_at(db: Connection, path: bytes) -> FileEntry | None:
    row = row_at(db, path)
    return row.entry if row else None


def entries_in(db: Connection, page: ScanPage) -> Iterator[FileEntry]:
    """Yield what the index holds in a page's range of paths."""
    scan_path, prefix = page.scan_path, page.scan_path.prefix
    if not page.after and (top := entry_at(db, scan_path.path)):
        yield top
    # The row of an unreadable directory stands for all below it, so only a full walk removes it.
    start = prefix if scan_path.recursive else prefix + b"\0"
    end = page.last + b"\0" if page.last else scan_path.end
    depth = "" if scan_path.recursive else f"AND NOT instr(substr(path, {len(prefix) + 1}), x'2f')"
    rows = db.execute(
        f"SELECT {_ENTRY} FROM files WHERE path >= ? AND path < ? {depth}",
        (page.after + b"\0" if page.after else start, end),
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


def mounted(db: Connection) -> str | None:
    """Return the identity of the root at which the indexed files were seen, if there are any."""
    row = db.execute("SELECT identity FROM mount WHERE EXISTS (SELECT 1 FROM files)").fetchone()
    return row[0] if row else None


def note_mount(db: Connection, identity: str) -> None:
    db.execute("INSERT OR REPLACE INTO mount VALUES (1, ?)", [identity])
