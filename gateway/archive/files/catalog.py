"""The index's tables of studies and series, and the writes that derive them from its files.

A study or series whose files are of several patients is split into a row for each, so that no
search shows an instance under another. A patient who has several IDs in one study has a row for
each ID, so that any of them finds the study.
"""

import json
from hashlib import blake2b
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from gateway.archive.database import IN_LIST
from gateway.archive.files import index
from gateway.archive.hierarchy import decode_record, study_place
from gateway.dicom import patient
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import PatientIdentity, people_in_study
from gateway.dicom.query import Level, levels
from gateway.dicom.query.keys import fold_case

# `patient` is the key of a `PatientIdentity`, and `patients` has those of the same person's
# files in a series, or series in a study.
# `place` orders the results, and `words` is the record in one letter case. Series with the same
# `variant` give their study the same attributes, so only the first of them has to be read.
SCHEMA = """
CREATE TABLE IF NOT EXISTS studies (
    study TEXT NOT NULL, patients TEXT NOT NULL, split INTEGER NOT NULL, place TEXT NOT NULL,
    patient_id TEXT NOT NULL, words TEXT NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (study, place)
);
CREATE INDEX IF NOT EXISTS newest ON studies (place);
CREATE INDEX IF NOT EXISTS by_patient ON studies (patient_id, place);
CREATE TABLE IF NOT EXISTS series (
    study TEXT NOT NULL, series TEXT NOT NULL, patient TEXT NOT NULL, patients TEXT NOT NULL,
    split INTEGER NOT NULL, place TEXT NOT NULL, instances INTEGER NOT NULL, variant BLOB NOT NULL,
    classes TEXT NOT NULL, words TEXT NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (study, series, patient)
);
CREATE INDEX IF NOT EXISTS by_series ON series (series);
CREATE INDEX IF NOT EXISTS variants ON series (study, variant, place, instances);
CREATE TRIGGER IF NOT EXISTS series_added AFTER INSERT ON series
    BEGIN UPDATE totals SET instances = instances + new.instances; END;
CREATE TRIGGER IF NOT EXISTS series_removed AFTER DELETE ON series
    BEGIN UPDATE totals SET instances = instances - old.instances; END;
"""

_STUDY_KEYS = frozenset(map(record.key, levels.LISTED[Level.STUDY]))


class _Part(NamedTuple):
    """Some instances of one patient, with the record of the first of them."""

    patients: list[str]
    """The keys of the patient's identities, the fullest first."""
    record: Record
    classes: list[str]
    instances: int
    series: int = 1


def refresh(db: Connection, changed: set[tuple[str, str]]) -> None:
    """Bring the rows of some series, and of their studies, in line with their files."""
    for study, series in changed:
        _refresh_series(db, study, series)
    for study in {study for study, _ in changed}:
        _refresh_study(db, study)


def _by_patient(parts: list[_Part]) -> list[tuple[list[str], list[_Part]]]:
    """Return each person's parts, and the first key of each of those, the fullest first."""
    people = people_in_study(PatientIdentity.from_key(part.patients[0]) for part in parts)
    leads = ([identity.key for identity in person] for person in people)
    return [(keys, [part for part in parts if part.patients[0] in keys]) for keys in leads]


def _classes(parts: list[_Part]) -> list[str]:
    return sorted({name for part in parts for name in part.classes if name})


def _parts_of_series(db: Connection, study: str, series: str, person: list[str]) -> list[_Part]:
    """Return a person's instances in a series, each once, as a part for each identity."""
    rows = db.execute(
        f"""SELECT patient, record, classes, instances FROM (
            SELECT patient, id, min(instance) AS first, count(*) AS instances,
                json_group_array(DISTINCT sop_class) AS classes
            FROM (SELECT patient, id, instance, sop_class, min(path) FROM files
                WHERE study = ? AND series = ? AND {index.SERVED} AND patient {IN_LIST}
                GROUP BY instance)
            GROUP BY patient
        ) JOIN contents USING (id) ORDER BY first""",
        (study, series, json.dumps(person)),
    )
    return [_Part([p], decode_record(r), json.loads(c), n) for p, r, c, n in rows]


def _refresh_series(db: Connection, study: str, series: str) -> None:
    db.execute("DELETE FROM series WHERE study = ? AND series = ?", (study, series))
    people = index.people(db, Target(study, series))
    for person in people:
        parts = _parts_of_series(db, study, series, person)
        keys = sorted((part.patients[0] for part in parts), key=person.index)
        count, classes = sum(part.instances for part in parts), json.dumps(_classes(parts))
        fullest = next(part for part in parts if part.patients[0] == keys[0])
        found = fullest.record | record.attribute(levels.SERIES_INSTANCE_COUNT, count)
        place = f"{record.text_of(found, levels.SERIES_NUMBER):>16} {series} {keys[0]}"
        shared = keys, _of_study(found), record.values_of(found, levels.MODALITY), classes
        variant = blake2b(msgspec.json.encode(shared), digest_size=16).digest()
        whose = keys[0], json.dumps(keys), len(people) > 1
        db.execute(
            "INSERT INTO series VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (study, series, *whose, place, count, variant, classes, *_stored(found)),
        )


def _refresh_study(db: Connection, study: str) -> None:
    existed = db.execute("DELETE FROM studies WHERE study = ?", [study]).rowcount > 0
    rows = db.execute(
        """SELECT patients, record, classes, total, members FROM (
            SELECT rowid AS first, min(place), sum(instances) AS total, count(*) AS members
            FROM series WHERE study = ? GROUP BY variant
        ) JOIN series ON series.rowid = first ORDER BY place DESC""",
        [study],
    )
    groups = _by_patient(
        [_Part(json.loads(p), decode_record(r), json.loads(c), n, m) for p, r, c, n, m in rows]
    )
    for person, (keys, parts) in enumerate(groups):
        for number, found in enumerate(_under_each_id(_study_record(parts), parts)):
            place = f"{study_place(found)} {person} {number}"
            whose = json.dumps(keys), len(groups) > 1
            row = study, *whose, place, PatientIdentity.of(found).id, *_stored(found)
            db.execute("INSERT INTO studies VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    db.execute("UPDATE totals SET studies = studies + ?", [bool(groups) - existed])


def _under_each_id(study: Record, parts: list[_Part]) -> list[Record]:
    """Return a study's record once for each ID, with its issuer, that its patient has in it."""
    identities = {PatientIdentity.from_key(key) for part in parts for key in part.patients}
    named = {(each.id, each.issuer) for each in identities if each.id}
    named -= {(patient_id, "") for patient_id, issuer in named if issuer}
    if len(named) <= 1:
        return [study]
    others = {name: value for name, value in study.items() if name not in patient.IDENTIFIER}
    return [
        others
        | record.attribute(patient.ID, patient_id)
        | record.attribute(patient.ISSUER, *filter(None, [issuer]))
        for patient_id, issuer in sorted(named)
    ]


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


def has_several_patients(db: Connection, target: Target) -> bool:
    if target.instance:
        return len(index.people(db, target)) > 1
    query = """SELECT 1 FROM series WHERE study = :study AND :series IN ('', series) AND split
        UNION ALL SELECT 1 FROM studies WHERE study = :study AND :series = '' AND split"""
    return bool(db.execute(query, target._asdict()).fetchone())


def patients(db: Connection, study: str) -> list[PatientIdentity]:
    query = "SELECT DISTINCT value FROM series, json_each(patients) WHERE study = ?"
    return [PatientIdentity.from_key(key) for (key,) in db.execute(query, [study])]


def _stored(found: Record) -> tuple[str, bytes]:
    """Return the columns `words` and `record`."""
    contents = [content["Value"] for content in found.values() if "Value" in content]
    return fold_case(msgspec.json.encode(contents).decode()), msgspec.json.encode(found)
