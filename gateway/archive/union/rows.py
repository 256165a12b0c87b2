"""The rows that members give for one study or series, and how they become one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gateway.archive.hierarchy import LISTS
from gateway.archive.union.member import Member
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import IDENTIFIER, PatientIdentity, people_in_study


class MemberRow(NamedTuple):
    """One member's match. A member has several for a study that it files under several patients."""

    member: Member
    record: Record


def holders(rows: Iterable[MemberRow]) -> list[Member]:
    """Return the members that the rows come from, each once."""
    return list(dict.fromkeys(row.member for row in rows))


def by_person(rows: Sequence[MemberRow]) -> list[Sequence[MemberRow]]:
    """Return the rows of each person whom a study is filed under."""
    if len(rows) <= 1:
        return [rows]
    identities = [PatientIdentity.of(row.record) for row in rows]
    return [
        [row for row, identity in zip(rows, identities, strict=True) if identity in person]
        for person in people_in_study(identities)
    ]


def join(leader: MemberRow, rows: Sequence[MemberRow]) -> Record:
    """Return the leader's attributes, with those that it lacks taken from the same patient's rows.

    The lists are those of all the rows. The counts are still the leader's own.
    """
    joined = dict(leader.record)
    for _, other in rows:
        ours, theirs = PatientIdentity.of(joined), PatientIdentity.of(other)
        if other is not leader.record and ours.is_same_in_study(theirs):
            names = other.keys() - (() if ours.id in ("", theirs.id) else IDENTIFIER)
            joined |= {name: other[name] for name in names if len(joined.get(name, ())) <= 1}
    for tag in LISTS:
        if listed := {str(value) for row in rows for value in record.values_of(row.record, tag)}:
            joined |= record.attribute(tag, *sorted(listed))
    return joined
