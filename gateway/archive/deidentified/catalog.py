"""The catalog's rows, and the SQL that writes them and follows pseudonyms back."""

import json
import time
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from gateway.archive.database import IN_LIST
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
    patient: str
    line: int
    """The line of the cohort's row that it matches, or 0 without a cohort."""


class CohortStudy(NamedTuple):
    """A study of the cohort."""

    study: str
    real_study: str
    real_patients: tuple[PatientIdentity, ...]
    """The patients under whom the cohort's searches found it."""
    fingerprint: str
    """A text that changes with the archive's matches for the study, which count its instances."""
    patients: tuple[str, ...]
    """The pseudonyms of `real_patients`."""
    line: int
    """The line of a row of the cohort that it matches."""

    @classmethod
    def of(cls, matches: Sequence[CohortMatch]) -> "CohortStudy":
        """Return the study of some matches, whatever their order."""
        real_patients = sorted({each.real_patient for each in matches})
        return cls(
            matches[0].study,
            matches[0].real_study,
            tuple(map(PatientIdentity.from_key, real_patients)),
            ",".join(sorted({each.digest for each in matches})),
            tuple(sorted({each.patient for each in matches})),
            min(each.line for each in matches),
        )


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


def member(db: Connection, study: str) -> CohortStudy | None:
    query = """SELECT real_study, real_patients, fingerprint, patients, line
        FROM members WHERE study = ?"""
    if not (row := db.execute(query, [study]).fetchone()):
        return None
    real_patients = tuple(map(PatientIdentity.from_key, json.loads(row[1])))
    return CohortStudy(study, row[0], real_patients, row[2], tuple(json.loads(row[3])), row[4])


def real_target(db: Connection, study: CohortStudy, target: Target) -> Target | None:
    """Return the real UIDs of a target in a study, if they are known."""
    if not target.series:
        return Target(study.real_study)
    query = "SELECT real_series, real_instance FROM instances WHERE"
    if target.instance:
        row = db.execute(f"{query} {ONE_INSTANCE}", target).fetchone()
        return Target(study.real_study, *row) if row else None
    row = db.execute(f"{query} study = ? AND series = ? LIMIT 1", target[:2]).fetchone()
    return Target(study.real_study, row[0]) if row else None


def count_withheld(db: Connection, study: str, series: str = "") -> int:
    query = "SELECT count(*) FROM instances WHERE withheld AND study = ? AND ? IN ('', series)"
    return int(db.execute(query, (study, series)).fetchone()[0])


def totals(db: Connection) -> IndexTotals:
    """Return the numbers of studies and instances that searches show."""
    query = "SELECT count(DISTINCT study), coalesce(sum(instances), 0) FROM studies"
    return IndexTotals(*db.execute(query).fetchone())


def forget_found(db: Connection) -> None:
    db.execute("DELETE FROM found")
    db.execute("DELETE FROM checked")


def note_found(db: Connection, rows: Iterable[CohortMatch]) -> None:
    db.executemany("INSERT OR IGNORE INTO found VALUES (?, ?, ?, ?, ?, ?)", rows)


def note_checked(db: Connection, study: str) -> None:
    db.execute("INSERT OR IGNORE INTO checked VALUES (?)", [study])


def was_checked(db: Connection, study: str) -> bool:
    """Return whether the catalog knows a study from a later search than `found` may."""
    return bool(db.execute("SELECT 1 FROM checked WHERE study = ?", [study]).fetchone())


def outdated(db: Connection, after: str, read_before: float) -> tuple[list[CohortStudy], str]:
    """Return what must be read of the next page of found studies, and the page's last study."""
    page = f"SELECT DISTINCT study FROM found WHERE study > ? ORDER BY study LIMIT {PAGE}"
    rows = db.execute(f"SELECT * FROM found WHERE study IN ({page}) ORDER BY study", [after])
    groups = groupby(map(CohortMatch._make, rows), lambda row: row.study)
    studies = [CohortStudy.of(list(matches)) for _, matches in groups]
    due = [study for study in studies if is_outdated(db, study, read_before)]
    return due, studies[-1].study if studies else ""


def is_outdated(db: Connection, study: CohortStudy, read_before: float) -> bool:
    query = "SELECT 1 FROM members WHERE study = ? AND fingerprint = ? AND read_at >= ?"
    return not db.execute(query, (study.study, study.fingerprint, read_before)).fetchone()


def unfound(db: Connection, after: str) -> list[tuple[str, str]]:
    """Return the next page of the members that weren't found, each with its real UID."""
    query = f"""SELECT study, real_study FROM members
        WHERE study > ? AND study NOT IN (SELECT study FROM found) ORDER BY study LIMIT {PAGE}"""
    return db.execute(query, [after]).fetchall()


def remove_study(db: Connection, study: str) -> None:
    for table in ("members", "studies", "series", "instances", "plans", "pages"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", [study])


def begin_study(db: Connection, study: CohortStudy) -> None:
    """Make a study a member, and prepare for `stage` and then `finish_study`."""
    real_patients = json.dumps([each.key for each in study.real_patients])
    db.execute(  # An instance may have been withheld for a patient who is now in the cohort.
        """DELETE FROM plans WHERE study = :study AND withheld
        AND :patients != (SELECT real_patients FROM members WHERE study = :study)""",
        {"study": study.study, "patients": real_patients},
    )
    db.execute(
        """INSERT INTO members (study, real_study, real_patients, patients, line)
        VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET real_patients = excluded.real_patients,
            patients = excluded.patients, line = excluded.line, fingerprint = ''
        """,
        (study.study, study.real_study, real_patients, json.dumps(study.patients), study.line),
    )
    unstage(db, study.study)


def unstage(db: Connection, study: str) -> None:
    for table in ("new_series", "new_instances"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", [study])


def stage(db: Connection, series: Iterable[SeriesRow], instances: Iterable[InstanceRow]) -> None:
    db.executemany("INSERT OR IGNORE INTO new_series VALUES (?, ?, ?, ?, ?, ?, ?, ?)", series)
    db.executemany(
        "INSERT OR IGNORE INTO new_instances VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", instances
    )


def finish_study(db: Connection, study: str, fingerprint: str, notices: Collection[Notice]) -> None:
    """Replace a study's rows with the staged ones.

    What its plans have withheld stays withheld, unless it now has another patient.
    """
    db.execute(
        """DELETE FROM plans WHERE withheld AND (study, series, instance) IN (
            SELECT study, series, instance FROM new_instances AS new
            JOIN instances AS old USING (study, series, instance)
            WHERE study = ? AND new.patient != old.patient)""",
        [study],
    )
    db.execute(
        """UPDATE new_instances SET withheld = 1 WHERE (study, series, instance) IN
        (SELECT study, series, instance FROM plans WHERE study = ? AND withheld)""",
        [study],
    )
    for table in ("series", "instances"):
        db.execute(f"DELETE FROM {table} WHERE study = ?", [study])
        db.execute(f"INSERT INTO {table} SELECT * FROM new_{table} WHERE study = ?", [study])
    for table in ("plans", "pages"):
        db.execute(
            f"""DELETE FROM {table} WHERE study = :study AND (series, instance) NOT IN
            (SELECT series, instance FROM new_instances WHERE study = :study)""",
            {"study": study},
        )
    unstage(db, study)
    db.execute(
        "UPDATE members SET fingerprint = ?, read_at = ? WHERE study = ?",
        (fingerprint, time.time(), study),
    )
    set_notices(db, study, notices)
    _summarize(db, study)


def set_notices(db: Connection, study: str, notices: Collection[Notice]) -> None:
    """Replace a study's notices. A doubt may pass, so a study that has one is read again."""
    db.execute(
        """UPDATE members SET notices = :notices, doubtful = :doubtful,
            fingerprint = CASE WHEN :doubtful THEN '' ELSE fingerprint END WHERE study = :study""",
        {
            "study": study,
            "notices": _packed(notices),
            "doubtful": any(notice.casts_doubt for notice in notices),
        },
    )


def doubts(
    db: Connection, studies: Sequence[str] | None = None, patient: str | None = None
) -> list[Notice]:
    """Return the doubts about the rows of some studies, or of one patient's, or else of all."""
    rows = db.execute(
        f"""SELECT DISTINCT notices FROM members WHERE doubtful
        AND (? OR study {IN_LIST}) AND (? OR ? IN (SELECT value FROM json_each(patients)))""",
        (studies is None, json.dumps(studies), patient is None, patient),
    )
    return [each for (text,) in rows for each in unpacked_notices(text) if each.casts_doubt]


def changing(db: Connection) -> list[str]:
    """Return the real UIDs of some studies whose files were changing when they were read."""
    query = f"SELECT real_study FROM members WHERE doubtful AND instr(notices, ?) LIMIT {PAGE}"
    return [uid for (uid,) in db.execute(query, [json.dumps(Code.CHANGING.name)])]


def _packed(notices: Iterable[Notice]) -> str:
    return json.dumps([(notice.code.name, notice.count, notice.names) for notice in notices])


def unpacked_notices(text: str) -> list[Notice]:
    """Return the notices that `set_notices` kept. They name no archive."""
    return [Notice(Code[name], count, tuple(names)) for name, count, names in json.loads(text)]


def set_withheld(db: Connection, target: Target, withheld: bool) -> None:
    """Record what an instance's own bytes have shown, which overrides the archive's search."""
    query = f"UPDATE instances SET withheld = ? WHERE withheld != ? AND {ONE_INSTANCE}"
    if db.execute(query, (withheld, withheld, *target)).rowcount:
        _summarize(db, target.study)


def outdate(db: Connection, studies: Iterable[str]) -> None:
    """Have some studies read again when they are next checked."""
    db.executemany("UPDATE members SET fingerprint = '' WHERE study = ?", zip(studies))


def position_in(db: Connection, log: str) -> int | None:
    """Return how far an index's log of changes has been followed, if at all."""
    return dict(db.execute("SELECT * FROM followed")).get(log)


def follow(db: Connection, log: str, position: int) -> None:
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
