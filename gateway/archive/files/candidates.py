"""Queries for the studies, series and instances that may match a search.

SQL only narrows a search. Whether a record matches is decided by `gateway.dicom.query`, as it
is for a PACS.
"""

import json
from collections.abc import Iterable, Sequence
from sqlite3 import Connection
from typing import NamedTuple

from gateway.archive.database import IN_LIST
from gateway.archive.files.omissions import IS_DAMAGED
from gateway.archive.hierarchy import NEWEST_FIRST
from gateway.dicom import tags
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, Query, levels

PAGE = 128
_MAX_CONDITIONS = 32  # SQLite limits the depth of an expression, and more would narrow little.
_HAS_DAMAGE = f"EXISTS (SELECT 1 FROM files AS bad WHERE study = studies.study AND {IS_DAMAGED})"


class CatalogRow(NamedTuple):
    """A study or a series, or one patient's part of it."""

    place: str
    """The key by which results are sorted and paged."""
    record: bytes
    uid: str
    patients: str
    """The key of each `PatientIdentity` that its patient has in it, as a JSON list."""
    split: bool
    """Whether it has other rows, for other patients."""
    damaged: bool
    """Whether it is a study with a skipped file."""


def rows(
    db: Connection,
    query: Query,
    level: Level,
    parents: Record,
    patients: list[str] | None,
    after: str,
) -> list[CatalogRow]:
    """Return the next page of studies, or of one study's series, that may lead to a match."""
    conditions = [("place > ?", after), *_narrowing(query, level)]
    if level is Level.SERIES:
        conditions.append(("study = ?", record.text_of(parents, tags.STUDY)))
        if patients is not None:
            conditions.append((f"patient {IN_LIST}", json.dumps(patients)))
    elif query.level > Level.STUDY:
        conditions += [
            (f"study IN (SELECT study FROM series WHERE {condition})", value)
            for condition, value in _narrowing(query, Level.SERIES)
            if not query.scope
        ]
    column, table = ("study", "studies") if level is Level.STUDY else ("series", "series")
    if query.level is Level.INSTANCE and (uids := query.uids_at(Level.INSTANCE)) is not None:
        condition = f"{column} IN (SELECT {column} FROM files WHERE instance {IN_LIST})"
        conditions.append((condition, json.dumps(uids)))
    where = " AND ".join(condition for condition, _ in conditions)
    damaged = _HAS_DAMAGE if level is Level.STUDY else "0"
    found = db.execute(
        f"""SELECT place, record, {column}, patients, split, {damaged} FROM {table}
        WHERE {where} ORDER BY place LIMIT {PAGE}""",
        [value for _, value in conditions],
    )
    return [CatalogRow(*row) for row in found]


def _narrowing(query: Query, level: Level) -> Iterable[tuple[str, str]]:
    """Yield SQL conditions that every match meets, each with its parameter."""
    for key in sorted(query.keys_at(level), key=lambda key: len(key.path))[:_MAX_CONDITIONS]:
        if key.path == (level.uid,):
            yield f"{level.name.lower()} {IN_LIST}", json.dumps(key.values)
        elif key.path == (levels.PATIENT_ID,) and not set(key.values[0]) & set("*?"):
            yield "patient_id = ?", key.values[0]
        elif key.path == (levels.STUDY_DATE,):
            first, last = (day.translate(NEWEST_FIRST) for day in key.bounds)
            yield "place >= ?", last
            yield "place < ?", f"{first}:"
        elif key.literal:
            yield "instr(words, ?)", key.literal


def instance_records(db: Connection, ids: Sequence[int]) -> dict[int, tuple[str, bytes]]:
    """Return the SOP Instance UID and the record of those of some files that are still indexed."""
    query = f"SELECT id, instance, record FROM files JOIN contents USING (id) WHERE id {IN_LIST}"
    return {number: (uid, text) for number, uid, text in db.execute(query, [json.dumps(list(ids))])}
