"""The index's log of changed studies. It holds only the latest change of each."""

import json
from collections.abc import Iterable, Sequence
from sqlite3 import Connection

from gateway.archive.contract import Changes
from gateway.archive.database import IN_LIST

# Positions start at the time in microseconds, so that those of a rebuilt index are later.
SCHEMA = """
CREATE TABLE IF NOT EXISTS changes (
    position INTEGER PRIMARY KEY AUTOINCREMENT, study TEXT NOT NULL UNIQUE
);
INSERT INTO sqlite_sequence SELECT 'changes', CAST((julianday() - 2460000) * 864e8 AS INTEGER)
    WHERE NOT EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = 'changes');
"""
_PAGE = 1024


def note(db: Connection, studies: Iterable[str]) -> None:
    db.executemany("INSERT OR REPLACE INTO changes (study) VALUES (?)", zip(set(studies)))


def has_any(db: Connection, studies: Sequence[str], position: int) -> bool:
    """Return whether any of some studies has changed after a position."""
    query = f"SELECT 1 FROM changes WHERE study {IN_LIST} AND position > ?"
    return bool(db.execute(query, (json.dumps(studies), position)).fetchone())


def since(db: Connection, position: int | None) -> Changes:
    query = f"SELECT study, position FROM changes WHERE position > ? ORDER BY 2 LIMIT {_PAGE}"
    if position is not None and (rows := db.execute(query, [position]).fetchall()):
        return Changes([study for study, _ in rows], rows[-1][1])
    [end] = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'changes'").fetchone()
    return Changes([], end)
