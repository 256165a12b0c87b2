"""The index's tables of studies and series, and the writes that derive them from its files.

A study or series whose files have several Patient IDs, or several issuers of one, is split into a
row for each patient, so that no search shows an instance under another.
"""

import json
from hashlib import blake2b
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, levels
from gateway.dicom.query.keys import fold_case, moment

# `place` orders the results, and `words` is the record in one letter case. Series with the same
# `variant` give their study the same attributes, so only the first of them has to be read.
SCHEMA = """
CREATE TABLE IF NOT EXISTS studies (
    study TEXT NOT NULL, patient TEXT NOT NULL, split INTEGER NOT NULL, place TEXT NOT NULL,
    patient_id TEXT NOT NULL, words TEXT NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (study, patient)
);
CREATE INDEX IF NOT EXISTS newest ON studies (place);
CREATE INDEX IF NOT EXISTS by_patient ON studies (patient_id, place);
CREATE TABLE IF NOT EXISTS series (
    study TEXT NOT NULL, series TEXT NOT NULL, patient TEXT NOT NULL, split INTEGER NOT NULL,
    place TEXT NOT NULL, instances INTEGER NOT NULL, variant BLOB NOT NULL, classes TEXT NOT NULL,
    words TEXT NOT NULL, record BLOB NOT NULL, PRIMARY KEY (study, series, patient)
);
CREATE INDEX IF NOT EXISTS by_series ON series (series);
CREATE INDEX IF NOT EXISTS variants ON series (study, variant, place, instances);
CREATE TRIGGER IF NOT EXISTS series_added AFTER INSERT ON series
    BEGIN UPDATE totals SET instances = instances + new.instances; END;
CREATE TRIGGER IF NOT EXISTS series_removed AFTER DELETE ON series
    BEGIN UPDATE totals SET instances = instances - old.instances; END;
"""

_ISSUER_OF_PATIENT_ID = 0x00100021
NEWEST_FIRST = str.maketrans("0123456789", "9876543210")
"""The translation of a date and time into a key that sorts the latest first."""
_STUDY_KEYS = frozenset(map(record.key, levels.LISTED[Level.STUDY]))
_decode = msgspec.json.Decoder(Record).decode


class _Part(NamedTuple):
    """Some instances of one patient, with the record of the first of them."""

    patient: str
    record: Record
    classes: list[str]
    instances: int
    series: int = 1


def patient_key(found: Record) -> str:
    """Return a record's Patient ID, followed by a backslash and its issuer if it has both."""
    patient_id = record.text_of(found, levels.PATIENT_ID).strip()
    issuer = record.text_of(found, _ISSUER_OF_PATIENT_ID).strip()
    return f"{patient_id}\\{issuer}" if patient_id and issuer else patient_id


def _patient_id(key: str) -> str:
    return key.partition("\\")[0]


def refresh(db: Connection, changed: set[tuple[str, str]]) -> None:
    """Bring the rows of some series, and of their studies, in line with their files."""
    for study, series in changed:
        _refresh_series(db, study, series)
    for study in {study for study, _ in changed}:
        _refresh_study(db, study)


def _by_patient(parts: list[_Part]) -> dict[str, list[_Part]]:
    """Group parts by patient. Those that lack the ID or its issuer join the only patient."""
    keys = {part.patient for part in parts}
    fullest = max(keys, key=len, default="")
    if keys and keys <= {fullest, _patient_id(fullest), ""}:
        return {fullest: parts}
    groups: dict[str, list[_Part]] = {}
    for part in parts:
        groups.setdefault(part.patient, []).append(part)
    return groups


def _classes(parts: list[_Part]) -> list[str]:
    return sorted({name for part in parts for name in part.classes if name})


def _refresh_series(db: Connection, study: str, series: str) -> None:
    db.execute("DELETE FROM series WHERE study = ? AND series = ?", (study, series))
    rows = db.execute(
        """SELECT patient, record, classes, instances FROM (
            SELECT patient, id, min(instance), count(*) AS instances,
                json_group_array(DISTINCT sop_class) AS classes
            FROM (SELECT patient, id, instance, sop_class, min(path) FROM files
                WHERE study = ? AND series = ? AND problem IS NULL GROUP BY instance)
            GROUP BY patient
        ) JOIN contents USING (id) ORDER BY patient DESC""",
        (study, series),
    )
    groups = _by_patient([_Part(p, _decode(r), json.loads(c), n) for p, r, c, n in rows])
    for patient, parts in groups.items():
        count, classes = sum(part.instances for part in parts), json.dumps(_classes(parts))
        found = parts[0].record | record.attribute(levels.SERIES_INSTANCE_COUNT, count)
        place = f"{record.text_of(found, levels.SERIES_NUMBER):>16} {series} {patient}"
        shared = patient, _of_study(found), record.values_of(found, levels.MODALITY), classes
        variant = blake2b(msgspec.json.encode(shared), digest_size=16).digest()
        db.execute(
            "INSERT INTO series VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (
                study,
                series,
                patient,
                len(groups) > 1,
                place,
                count,
                variant,
                classes,
                *_stored(found),
            ),
        )


def _refresh_study(db: Connection, study: str) -> None:
    existed = db.execute("DELETE FROM studies WHERE study = ?", [study]).rowcount > 0
    rows = db.execute(
        """SELECT patient, record, classes, total, members FROM (
            SELECT rowid AS first, min(place), sum(instances) AS total, count(*) AS members
            FROM series WHERE study = ? GROUP BY variant
        ) JOIN series ON series.rowid = first ORDER BY place DESC""",
        [study],
    )
    groups = _by_patient([_Part(p, _decode(r), json.loads(c), n, m) for p, r, c, n, m in rows])
    for patient, parts in groups.items():
        found = _study_record(parts)
        day = moment("DA", record.text_of(found, levels.STUDY_DATE) or "0")
        time = moment("TM", record.text_of(found, levels.STUDY_TIME) or "0")
        place = f"{(day + time).translate(NEWEST_FIRST)} {study} {patient}"
        row = study, patient, len(groups) > 1, place, _patient_id(patient), *_stored(found)
        db.execute("INSERT INTO studies VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    db.execute("UPDATE totals SET studies = studies + ?", [bool(groups) - existed])


def _study_record(parts: list[_Part]) -> Record:
    """Merge parts, which come last first: where series disagree, the first value counts."""
    found: Record = {}
    for part in parts:
        found |= _of_study(part.record)
    modalities = {str(m) for part in parts for m in record.values_of(part.record, levels.MODALITY)}
    found |= record.attribute(levels.MODALITIES_IN_STUDY, *sorted(modalities))
    found |= record.attribute(levels.CLASSES_IN_STUDY, *_classes(parts))
    found |= record.attribute(levels.STUDY_SERIES_COUNT, sum(part.series for part in parts))
    found |= record.attribute(levels.STUDY_INSTANCE_COUNT, sum(part.instances for part in parts))
    return found


def _of_study(found: Record) -> Record:
    """Return the attributes of a record that belong to its study and have a value."""
    return {name: value for name, value in found.items() if name in _STUDY_KEYS and len(value) > 1}


def has_several_patients(db: Connection, study: str) -> bool:
    return bool(db.execute("SELECT 1 FROM studies WHERE study = ? AND split", [study]).fetchone())


def _stored(found: Record) -> tuple[str, bytes]:
    """Return the columns `words` and `record`."""
    contents = [content["Value"] for content in found.values() if "Value" in content]
    return fold_case(msgspec.json.encode(contents).decode()), msgspec.json.encode(found)
