"""The index's table of the instances that rejection notes name. A note names itself too.

A note counts until its file is proved to be removed. So nothing that it rejects is served while
it is being moved or rewritten, or can't be read.
"""

from collections.abc import Iterable, Sequence
from sqlite3 import Connection

from gateway.dicom.describe.layout import Target

SCHEMA = """
CREATE TABLE IF NOT EXISTS rejections (
    study TEXT NOT NULL, instance TEXT NOT NULL, note TEXT NOT NULL,
    PRIMARY KEY (study, instance, note)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_note ON rejections (note);
"""

Series = set[tuple[str, str]]
"""The UIDs of some series, each after that of its study."""


def is_rejected(db: Connection, target: Target) -> bool:
    query = "SELECT 1 FROM rejections WHERE study = ? AND instance = ?"
    return bool(db.execute(query, (target.study, target.instance)).fetchone())


def of_study(db: Connection, study: str) -> set[str]:
    query = "SELECT instance FROM rejections WHERE study = ?"
    return {instance for (instance,) in db.execute(query, [study])}


def add(db: Connection, note: str, named: Sequence[tuple[str, str]]) -> Series:
    """Record what a note names, and return the series that lose files by it."""
    rows = ((*each, note) for each in named)
    db.executemany("INSERT OR IGNORE INTO rejections VALUES (?, ?, ?)", rows)
    return _mark(db, named)


def remove(db: Connection, note: str) -> Series:
    """Forget what a note names, and return the series that regain files by it."""
    named = db.execute("SELECT study, instance FROM rejections WHERE note = ?", [note]).fetchall()
    db.execute("DELETE FROM rejections WHERE note = ?", [note])
    return _mark(db, named)


def removed_notes(db: Connection, last_missing: int) -> list[str]:
    """Return the notes among the missing files up to a number, unless they have another file."""
    rows = db.execute(
        """SELECT instance FROM missing WHERE number <= ?
            AND EXISTS (SELECT 1 FROM rejections WHERE note = missing.instance)
            AND NOT EXISTS (SELECT 1 FROM files INDEXED BY by_instance
                WHERE instance = missing.instance AND study = missing.study)""",
        [last_missing],
    )
    return [note for (note,) in rows]


def _mark(db: Connection, named: Iterable[tuple[str, str]]) -> Series:
    """Bring the files of some instances in line with the table, and return the changed series."""
    changed = Series()
    for study, instance in named:
        rejected = is_rejected(db, Target(study, instance=instance))
        rows = db.execute(
            """SELECT id, series FROM files INDEXED BY by_instance
            WHERE instance = ? AND study = ? AND rejected != ?""",
            (instance, study, rejected),
        )
        for number, series in rows.fetchall():
            db.execute("UPDATE files SET rejected = ? WHERE id = ?", (rejected, number))
            changed.add((study, series))
    return changed
