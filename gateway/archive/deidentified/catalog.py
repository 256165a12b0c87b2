"""The catalog's rows, and the SQL that writes them and follows pseudonyms back."""

import json
import time
from collections.abc import Iterable
from itertools import groupby
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from gateway.archive.health import IndexTotals
from gateway.archive.hierarchy import decode_record, study_place
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.patient import PatientIdentity
from gateway.dicom.query import levels
from gateway.notices import Code, Notice

PAGE = 128
ONE_INSTANCE = "study = ? AND series = ? AND instance = ?"


class CohortMatch(NamedTuple):
    """A match for a study of the cohort. A study has one for each of its patients."""

    study: str
    real_study: str
    real_patient: str
    digest: str


class CohortStudy(NamedTuple):
    """A study of the cohort."""

    study: str
    real_study: str
    real_patients: tuple[PatientIdentity, ...]
    """The patients under whom the cohort's searches found it."""
    fingerprint: str
    """A text that changes with the archive's matches for the study, which count its instances."""


class SeriesRow(NamedTuple):
    study: str
    series: str
    patient: str
    real_patient: str
    place: str
    record: bytes
    study_record: bytes
    instances: int = 0


class InstanceRow(NamedTuple):
    study: str
    series: str
    instance: str
    patient: str
    real_series: str
    real_instance: str
    withheld: bool
    sop_class: str
    place: str
    record: bytes


def _member(row: tuple[str, str, str, str]) -> CohortStudy:
    return CohortStudy(
        row[0], row[1], tuple(map(PatientIdentity.from_key, json.loads(row[2]))), row[3]
    )


def real_target(db: Connection, target: Target) -> tuple[CohortStudy | None, Target | None]:
    """Return a target's study, and the real UIDs of the target, as far as they are known."""
    query = "SELECT study, real_study, real_patients, fingerprint FROM members WHERE study = ?"
    if not (study := next(map(_member, db.execute(query, [target.study])), None)):
        return None, None
    if not target.series:
        return study, Target(study.real_study)
    query = "SELECT real_series, real_instance FROM instances WHERE"
    if target.instance:
        row = db.execute(f"{query} {ONE_INSTANCE}", target).fetchone()
        return study, row and Target(study.real_study, *row)
    row = db.execute(f"{query} study = ? AND series = ? LIMIT 1", target[:2]).fetchone()
    return study, row and Target(study.real_study, row[0])


def count_withheld(db: Connection, study: str, series: str = "") -> int:
    query = "SELECT count(*) FROM instances WHERE withheld AND study = ? AND ? IN ('', series)"
    return int(db.execute(query, (study, series)).fetchone()[0])


def totals(db: Connection) -> IndexTotals:
    """Return the numbers of studies and instances that searches show."""
    query = "SELECT count(DISTINCT study), coalesce(sum(instances), 0) FROM studies"
    return IndexTotals(*db.execute(query).fetchone())


def forget_found(db: Connection) -> None:
    db.execute("DELETE FROM found")


def note_found(db: Connection, rows: Iterable[CohortMatch]) -> None:
    db.executemany("INSERT OR IGNORE INTO found VALUES (?, ?, ?, ?)", rows)


def outdated(db: Connection, after: str, read_before: float) -> list[CohortStudy]:
    """Return the next page of the studies that were found, and that must be read again."""
    rows = db.execute(
        f"""SELECT study, now.real_study, patients, digests FROM (
            SELECT study, real_study, json_group_array(DISTINCT real_patient) AS patients,
                group_concat(digest) AS digests
            FROM found WHERE study > ? GROUP BY study
        ) AS now LEFT JOIN members USING (study)
        WHERE fingerprint IS NOT digests OR read_at < ? ORDER BY study LIMIT {PAGE}""",
        (after, read_before),
    )
    return list(map(_member, rows))


def remove_unfound(db: Connection) -> None:
    query = "SELECT study FROM members WHERE study NOT IN (SELECT study FROM found)"
    gone = db.execute(query).fetchall()
    for table in ("members", "studies", "series", "instances", "plans", "pages"):
        db.executemany(f"DELETE FROM {table} WHERE study = ?", gone)


def begin_study(db: Connection, study: CohortStudy) -> None:
    """Make a study a member, and prepare for `stage` and then `finish_study`."""
    db.execute(
        """INSERT INTO members (study, real_study, real_patients) VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET real_patients = excluded.real_patients, fingerprint = ''""",
        (study.study, study.real_study, json.dumps([each.key for each in study.real_patients])),
    )
    db.execute("DELETE FROM new_series")
    db.execute("DELETE FROM new_instances")


def stage(db: Connection, series: Iterable[SeriesRow], instances: Iterable[InstanceRow]) -> None:
    db.executemany("INSERT OR IGNORE INTO new_series VALUES (?, ?, ?, ?, ?, ?, ?, ?)", series)
    db.executemany(
        "INSERT OR IGNORE INTO new_instances VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", instances
    )


def finish_study(db: Connection, study: str, fingerprint: str, notices: Iterable[Notice]) -> None:
    """Replace a study's rows with the staged ones. What its plans have withheld stays withheld."""
    db.execute(
        """UPDATE new_instances SET withheld = 1 WHERE (study, series, instance) IN
        (SELECT study, series, instance FROM plans WHERE study = ? AND withheld)""",
        [study],
    )
    for table in ("series", "instances"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", [study])
        db.execute(f"INSERT INTO {table} SELECT * FROM new_{table}")
    for table in ("plans", "pages"):
        db.execute(
            f"""DELETE FROM {table} WHERE study = ? AND (series, instance) NOT IN
            (SELECT series, instance FROM new_instances)""",
            [study],
        )
    db.execute(
        "UPDATE members SET fingerprint = ?, read_at = ?, notices = ? WHERE study = ?",
        (fingerprint, time.time(), _packed(notices), study),
    )
    _summarize(db, study)


def _packed(notices: Iterable[Notice]) -> str:
    return json.dumps([(notice.code.name, notice.count, notice.names) for notice in notices])


def unpacked_notices(text: str) -> list[Notice]:
    """Return the notices that `finish_study` kept. They name no archive."""
    return [Notice(Code[name], count, tuple(names)) for name, count, names in json.loads(text)]


def set_withheld(db: Connection, target: Target, withheld: bool) -> None:
    """Record what an instance's own bytes have shown, which overrides the archive's search."""
    query = f"UPDATE instances SET withheld = ? WHERE withheld != ? AND {ONE_INSTANCE}"
    if db.execute(query, (withheld, withheld, *target)).rowcount:
        _summarize(db, target.study)


def outdate(db: Connection, studies: Iterable[str]) -> None:
    """Have the next refresh read some studies again."""
    db.executemany("UPDATE members SET fingerprint = '' WHERE study = ?", zip(studies))


def position_in(db: Connection, log: str) -> int | None:
    """Return how far an index's log of changes has been followed, if at all."""
    return dict(db.execute("SELECT * FROM followed")).get(log)


def follow(db: Connection, log: str, position: int, studies: Iterable[str]) -> None:
    outdate(db, studies)
    db.execute("INSERT OR REPLACE INTO followed VALUES (?, ?)", (log, position))


def _summarize(db: Connection, study: str) -> None:
    """Derive a study's rows, and all its counts, from those of its instances that are shown."""
    db.execute(
        """UPDATE series SET instances = (SELECT count(*) FROM instances WHERE NOT withheld
            AND (study, series, patient) = (series.study, series.series, series.patient)
        ) WHERE study = ?""",
        [study],
    )
    db.execute("DELETE FROM studies WHERE study = ?", [study])
    query = "SELECT * FROM series WHERE study = ? AND instances ORDER BY patient, place"
    shown = map(SeriesRow._make, db.execute(query, [study]))
    for patient, group in groupby(shown, lambda row: row.patient):
        rows = list(group)
        classes = db.execute(
            """SELECT DISTINCT sop_class FROM instances
            WHERE study = ? AND patient = ? AND NOT withheld AND sop_class != '' ORDER BY 1""",
            (study, patient),
        )
        modalities = {record.text_of(decode_record(row.record), levels.MODALITY) for row in rows}
        count = sum(row.instances for row in rows)
        found = (
            decode_record(rows[0].study_record)
            | record.attribute(levels.MODALITIES_IN_STUDY, *sorted(modalities - {""}))
            | record.attribute(levels.CLASSES_IN_STUDY, *(uid for (uid,) in classes))
            | record.attribute(levels.STUDY_SERIES_COUNT, len(rows))
            | record.attribute(levels.STUDY_INSTANCE_COUNT, count)
        )
        place, encoded = f"{study_place(found)} {patient}", msgspec.json.encode(found)
        db.execute(
            "INSERT INTO studies VALUES (?, ?, ?, ?, ?, ?)",
            (study, patient, rows[0].real_patient, place, count, encoded),
        )
