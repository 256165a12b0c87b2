"""The rows that members give for one study or series, and how they become one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gateway.archive.union.member import Member
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, levels

_ISSUER_OF_PATIENT_ID = 0x00100021
PATIENT = frozenset({levels.PATIENT_ID, _ISSUER_OF_PATIENT_ID})
"""The attributes that tell one patient from another."""
LISTS = frozenset({levels.MODALITIES_IN_STUDY, levels.CLASSES_IN_STUDY})
"""The attributes that list what a study holds."""
COUNTS = {
    Level.STUDY: frozenset({levels.STUDY_SERIES_COUNT, levels.STUDY_INSTANCE_COUNT}),
    Level.SERIES: frozenset({levels.SERIES_INSTANCE_COUNT}),
}


class MemberRow(NamedTuple):
    """One member's match. A member has several for a study that it files under several patients."""

    member: Member
    record: Record


def holders(rows: Iterable[MemberRow]) -> list[Member]:
    """Return the members that the rows come from, each once."""
    return list(dict.fromkeys(row.member for row in rows))


def same_patient(records: Sequence[Record]) -> bool:
    """Return whether records agree on Patient ID and issuer, as far as they have them."""
    return all(
        len({record.text_of(found, tag).strip() for found in records} - {""}) <= 1
        for tag in PATIENT
    )


def join(leader: MemberRow, rows: Sequence[MemberRow]) -> Record:
    """Return the leader's attributes, with those that it lacks taken from the same patient's rows.

    The lists are those of all the rows. The counts are still the leader's own.
    """
    joined = dict(leader.record)
    for _, other in rows:
        if other is not leader.record and same_patient([joined, other]):
            joined |= {name: value for name, value in other.items() if _is_empty(joined, name)}
    for tag in LISTS:
        if listed := {str(value) for row in rows for value in record.values_of(row.record, tag)}:
            joined |= record.attribute(tag, *sorted(listed))
    return joined


def _is_empty(found: Record, name: str) -> bool:
    return len(found.get(name, ())) <= 1
