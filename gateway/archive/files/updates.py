"""The writes that bring the index's table of files in line with what was read."""

import math
import time
from collections.abc import Iterable
from sqlite3 import Connection

from gateway.archive.files import catalog, changes, index, omissions, rejections
from gateway.archive.files.entries import UNKNOWN_STAT
from gateway.archive.files.index import FileRow
from gateway.archive.files.reading import ReadResult

_REWRITE_SECONDS = 60  # A file that was whole counts as being rewritten for this long.


def move(db: Connection, moves: Iterable[tuple[bytes, bytes]]) -> None:
    """Give files their new paths. They keep their ids, so answers under way can go on."""
    series = set()
    for old, new in moves:
        if row := index.row_at(db, old):
            db.execute("UPDATE files SET path = ? WHERE id = ?", (new, row.id))
            series.add(row.target[:2])
    catalog.refresh(db, series)
    changes.note(db, (study for study, _ in series))


def update(db: Connection, results: Iterable[ReadResult], gone: Iterable[bytes]) -> bool:
    """Record results, remove the files that have gone, and return whether anything changed."""
    removed = [row for path in gone if (row := index.row_at(db, path))]
    displaced, whole, changed = list(removed), [], bool(removed)
    touched, series = list[str](), rejections.Series()
    db.executemany("DELETE FROM files WHERE id = ?", [(row.id,) for row in removed])
    for found in results:
        row = index.row_at(db, found.entry.path)
        if row and _is_recorded(row, found):
            continue
        changed = True
        if row:
            db.execute("DELETE FROM files WHERE id = ?", [row.id])
            removed.append(row)
            is_other = not found.skip_reason and found.target != row.target
            if is_other or not row.entry.skip_reason or not _is_same_file(row, found):
                displaced.append(row)
            if not found.skip_reason and not is_other:
                series |= rejections.remove(db, row.target.instance)  # It may name others now.
        if found.rejects:
            series |= rejections.add(db, found.target.instance, found.rejects)
        if (study := _insert(db, found, row)) is not None:
            touched.append(study)
        if not found.skip_reason:
            whole.append(found.target)
    omissions.note_found(db, whole)
    omissions.note_missing(db, [row.target for row in displaced if row.target.study])
    served = [row.target for row in removed if not row.entry.skip_reason]
    catalog.refresh(db, series | {target[:2] for target in served + whole})
    touched += [study for study, _ in series]
    changes.note(
        db, touched + [r.target.study for r in removed if r.target.study or r.pending_until]
    )
    return changed


def give_up_missing(db: Connection, last: int) -> None:
    """Count the missing files up to a number as removed. What notes among them named returns."""
    series = rejections.Series()
    for note in rejections.removed_notes(db, last):
        series |= rejections.remove(db, note)
    omissions.forget_missing(db, last)
    catalog.refresh(db, series)
    changes.note(db, (study for study, _ in series))


def _is_same_file(row: FileRow, found: ReadResult) -> bool:
    return not found.entry.inode or found.entry.inode == row.entry.inode


def _is_recorded(row: FileRow, found: ReadResult) -> bool:
    """Return whether another scan came first, or this file failed in the same way before."""
    if row.entry.stat != UNKNOWN_STAT:
        is_news = found.overrules and not row.entry.skip_reason
        return row.entry.stat == found.entry.stat and not is_news
    return found.skip_reason == row.entry.skip_reason and found.unread and _is_same_file(row, found)


def _insert(db: Connection, found: ReadResult, before: FileRow | None) -> str | None:
    """Add a file's row, and return its study, or None if no answer is affected.

    `before` is the row that its path had, which may tell its study.
    """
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
    keys = found.patient, found.sop_class, found.number, rejections.is_rejected(db, target)
    file = entry.path, *entry.stat, entry.inode, entry.etag
    number = db.execute(
        "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (*file, found.skip_reason, *target, pending_until, *keys),
    ).lastrowid
    if found.description:
        contents = number, found.record, found.description
        db.execute("INSERT INTO contents VALUES (?, ?, ?)", contents)
    return target.study if target.study or pending_until else None
