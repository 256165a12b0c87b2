"""The rows that members give for one study or series, and how they become one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gateway.archive.hierarchy import LISTS
from gateway.archive.union.member import Member
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import IDENTIFIER, PatientIdentity, people_in_study
from gateway.notices import Code, Notice


class MemberRow(NamedTuple):
    """One member's match. A member has several for a study that it files under several patients."""

    member: Member
    record: Record


def holders(rows: Iterable[MemberRow]) -> list[Member]:
    """Return the members that the rows come from, each once."""
    return list(dict.fromkeys(row.member for row in rows))


def disagreement(patients: Iterable[tuple[Member, PatientIdentity]]) -> list[Notice]:
    """Return a notice if the members' shares of one study are not all of one patient."""
    members, identities = zip(*patients, strict=True)
    if len(people_in_study(identities)) == 1:
        return []
    return [Notice(Code.ARCHIVES_DISAGREE, archives=tuple(dict.fromkeys(m.name for m in members)))]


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
