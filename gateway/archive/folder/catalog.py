"""The index's tables of studies and series, which searches read.

SQL only narrows a search. Whether a record matches is decided by `gateway.dicom.query`, as it
is for a PACS.
"""

import json
from collections.abc import Iterable, Sequence
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from gateway.dicom import record, tags
from gateway.dicom.query import Level, Query, levels
from gateway.dicom.query.keys import fold_case, moment
from gateway.dicom.record import Record

# `place` orders the results; `words` is the record in one letter case.
SCHEMA = """
CREATE TABLE IF NOT EXISTS studies (
    study TEXT PRIMARY KEY, place TEXT NOT NULL, patient TEXT NOT NULL,
    words TEXT NOT NULL, record BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS newest ON studies (place);
CREATE INDEX IF NOT EXISTS by_patient ON studies (patient, place);
CREATE TABLE IF NOT EXISTS series (
    study TEXT NOT NULL, series TEXT NOT NULL, place TEXT NOT NULL, instances INTEGER NOT NULL,
    classes TEXT NOT NULL, words TEXT NOT NULL, record BLOB NOT NULL, PRIMARY KEY (study, series)
);
CREATE INDEX IF NOT EXISTS by_series ON series (series);
"""

_PAGE = 128
_IN_LIST = "IN (SELECT value FROM json_each(?))"
_NEWEST_FIRST = str.maketrans("0123456789", "9876543210")
_decode = msgspec.json.Decoder(Record).decode


class Row(NamedTuple):
    place: str
    record: bytes


def refresh(db: Connection, changed: set[tuple[str, str]]) -> None:
    """Bring the rows of some series, and of their studies, in line with their files."""
    for study, series in changed:
        _refresh_series(db, study, series)
    for study in {study for study, _ in changed}:
        _refresh_study(db, study)


def _refresh_series(db: Connection, study: str, series: str) -> None:
    db.execute("DELETE FROM series WHERE study = ? AND series = ?", (study, series))
    served = "FROM files WHERE study = ? AND series = ? AND problem IS NULL"
    count, classes = db.execute(
        f"SELECT count(DISTINCT instance), json_group_array(DISTINCT sop_class) {served}",
        (study, series),
    ).fetchone()
    if not count:
        return
    (text,) = db.execute(
        f"SELECT record FROM contents WHERE id = (SELECT id {served} ORDER BY instance, path)",
        (study, series),
    ).fetchone()
    found = _decode(text) | record.attribute(levels.SERIES_INSTANCE_COUNT, count)
    place = f"{record.text_of(found, levels.SERIES_NUMBER):>16} {series}"
    row = study, series, place, count, classes, *_stored(found)
    db.execute("INSERT INTO series VALUES (?, ?, ?, ?, ?, ?, ?)", row)


def _refresh_study(db: Connection, study: str) -> None:
    db.execute("DELETE FROM studies WHERE study = ?", [study])
    found: Record = {}
    modalities, classes, series, instances = set[str](), set[str](), 0, 0
    query = "SELECT instances, classes, record FROM series WHERE study = ? ORDER BY place DESC"
    for count, its_classes, text in db.execute(query, [study]):
        one = _decode(text)
        # Where series disagree, the first that has a value gives it.
        found |= {name: content for name, content in one.items() if len(content) > 1}
        modalities.update(map(str, record.values_of(one, levels.MODALITY)))
        classes.update(filter(None, json.loads(its_classes)))
        series, instances = series + 1, instances + count
    if not series:
        return
    found = {n: content for n, content in found.items() if int(n, 16) in levels.LISTED[Level.STUDY]}
    found |= record.attribute(levels.MODALITIES_IN_STUDY, *sorted(modalities))
    found |= record.attribute(levels.CLASSES_IN_STUDY, *sorted(classes))
    found |= record.attribute(levels.STUDY_SERIES_COUNT, series)
    found |= record.attribute(levels.STUDY_INSTANCE_COUNT, instances)
    day = moment("DA", record.text_of(found, levels.STUDY_DATE) or "0")
    time = moment("TM", record.text_of(found, levels.STUDY_TIME) or "0")
    place = f"{(day + time).translate(_NEWEST_FIRST)} {study}"
    row = study, place, record.text_of(found, levels.PATIENT_ID).strip(), *_stored(found)
    db.execute("INSERT INTO studies VALUES (?, ?, ?, ?, ?)", row)


def _stored(found: Record) -> tuple[str, bytes]:
    contents = [content["Value"] for content in found.values() if "Value" in content]
    return fold_case(msgspec.json.encode(contents).decode()), msgspec.json.encode(found)


def rows(db: Connection, query: Query, level: Level, parents: Record, after: str) -> list[Row]:
    """The next page of studies, or of one study's series, that may lead to a match."""
    conditions = [("place > ?", after), *_narrowing(query, level)]
    if level is Level.SERIES:
        conditions.append(("study = ?", record.text_of(parents, tags.STUDY)))
    elif query.level > Level.STUDY:
        conditions += [
            (f"study IN (SELECT study FROM series WHERE {condition})", value)
            for condition, value in _narrowing(query, Level.SERIES)
            if not query.scope
        ]
    column, table = ("study", "studies") if level is Level.STUDY else ("series", "series")
    if query.level is Level.INSTANCE and (uids := query.uids_at(Level.INSTANCE)) is not None:
        condition = f"{column} IN (SELECT {column} FROM files WHERE instance {_IN_LIST})"
        conditions.append((condition, json.dumps(uids)))
    where = " AND ".join(condition for condition, _ in conditions)
    found = db.execute(
        f"SELECT place, record FROM {table} WHERE {where} ORDER BY place LIMIT {_PAGE}",
        [value for _, value in conditions],
    )
    return [Row(*row) for row in found]


def is_last_page(page: Sequence[Row]) -> bool:
    return len(page) < _PAGE


def _narrowing(query: Query, level: Level) -> Iterable[tuple[str, str]]:
    for key in query.keys_at(level):
        if key.path == (level.uid,):
            yield f"{level.name.lower()} {_IN_LIST}", json.dumps(key.values)
        elif key.path == (levels.PATIENT_ID,) and not set(key.values[0]) & set("*?"):
            yield "patient = ?", key.values[0]
        elif key.path == (levels.STUDY_DATE,):
            first, last = (day.translate(_NEWEST_FIRST) for day in key.bounds)
            yield "place >= ?", last
            yield "place < ?", f"{first}:"
        elif key.literal:
            yield "instr(words, ?)", key.literal


def instance_records(db: Connection, ids: Sequence[int]) -> dict[int, bytes]:
    query = f"SELECT id, record FROM contents WHERE id {_IN_LIST}"
    return dict(db.execute(query, [json.dumps(list(ids))]))
