"""Studies as a launch or a link finds them, and the address that shows them."""

from collections.abc import Iterable, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple, Self
from urllib.parse import quote

from pydicom.datadict import keyword_dict

from gateway.access import search_within
from gateway.dicom.describe.layout import PATIENT_ID_CHARACTERS
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, Query
from gateway.errors import ArchiveFault, TooLarge, Unavailable
from gateway.web.http.context import RequestContext

_MOST_MATCHES = 1000
_ISSUER_QUALIFIERS = "IssuerOfPatientIDQualifiersSequence"


class Patient(NamedTuple):
    """What one study says about its patient. Any part may be empty."""

    id: str
    issuer: str
    issuer_oid: str
    name: str
    born: str


class StudyChoice(NamedTuple):
    """What is needed to choose a study, and to list it for a person."""

    uid: str
    patient: Patient
    accession: str
    date: str
    time: str
    description: str
    modalities: tuple[str, ...]
    audited_patient: str
    """The real Patient ID, for the audit trail alone."""

    @property
    def has_slides(self) -> bool:
        return "SM" in self.modalities

    @classmethod
    def of(cls, found: Record, audited_patient: str) -> Self:
        def values(keyword: str) -> list[Record]:
            return record.values_of(found, keyword_dict[keyword])

        def text(keyword: str, within: Record = found) -> str:
            return record.text_of(within, keyword_dict[keyword]).strip()

        spellings = next(iter(values("PatientName")), {}).values()
        name = " ".join(str(next(iter(spellings), "")).replace("^", " ").split())
        oid = text("UniversalEntityID", next(iter(values(_ISSUER_QUALIFIERS)), {}))
        issuer, born = text("IssuerOfPatientID"), text("PatientBirthDate")
        return cls(
            uid=text("StudyInstanceUID"),
            patient=Patient(text("PatientID"), issuer, oid, name, born),
            accession=text("AccessionNumber"),
            date=text("StudyDate"),
            time=text("StudyTime").replace(":", ""),
            description=text("StudyDescription"),
            modalities=tuple(map(str, values("ModalitiesInStudy"))),
            audited_patient=audited_patient.strip()[:PATIENT_ID_CHARACTERS],
        )


class Found(NamedTuple):
    """The studies that a search found, and what the archive says that it may have missed."""

    studies: list[StudyChoice]
    warnings: list[str]


async def search(ctx: RequestContext, keys: Iterable[tuple[str, str]]) -> Found:
    """Return the matching studies that the caller may read."""
    fields = ("includefield", f"IssuerOfPatientID,{_ISSUER_QUALIFIERS}")
    query, only = Query.parse(Level.STUDY, (), [*keys, fields]), ctx.principal.studies
    searching = search_within(ctx.archive, query, only) if only is not None else None
    studies: list[StudyChoice] = []
    async with searching or ctx.archive.search(query) as matches, aclosing(matches.records):
        async for found in matches.records:
            if len(studies) == _MOST_MATCHES:
                raise TooLarge(f"Over {_MOST_MATCHES:,} studies match. Ask for fewer.")
            studies.append(StudyChoice.of(found, matches.patient_id(found)))
    return Found(studies, matches.warnings)


def span_patients(studies: Sequence[StudyChoice]) -> bool:
    """Return whether the studies differ in Patient ID, or contradict each other on the patient."""
    patients = [study.patient for study in studies]
    if len(patients) > 1 and not all(patient.id for patient in patients):
        return True
    ids, *others = zip(*patients, strict=True)
    return len(set(ids)) > 1 or any(len({v.casefold() for v in said if v}) > 1 for said in others)


def span_modes(studies: Sequence[StudyChoice]) -> bool:
    """Return whether some of the studies have slides and some don't. OHIF can't show both."""
    return len({study.has_slides for study in studies}) > 1


def address(uids: Sequence[str], studies: Sequence[StudyChoice], *, has_viewer: bool) -> str:
    """Return the URL, relative to the gateway's root, that shows the studies with these UIDs.

    `studies` is what is known of them. Only the microscopy mode shows slides, and it shows nothing
    else.
    """
    listed = ",".join(quote(uid, safe="") for uid in uids)
    if not has_viewer:
        first = f"#study={quote(uids[0], safe='')}"
        return f"{first}&studies={listed}" if len(uids) > 1 else first
    slides = all(study.has_slides for study in studies)
    return f"ohif/{'microscopy' if slides else 'viewer'}?StudyInstanceUIDs={listed}"


async def link_destination(ctx: RequestContext, uids: Sequence[str], *, has_viewer: bool) -> str:
    """Return where a link's studies open.

    That is the page if they don't belong on one screen, since it lists them. It is also the page if
    the archive can't say what they are, since it explains why and tries again.
    """
    studies: list[StudyChoice] = []
    if has_viewer:
        with suppress(ArchiveFault, Unavailable, TooLarge):
            found = await search(ctx, [("StudyInstanceUID", ",".join(uids))])
            studies = [study for study in found.studies if study.uid in uids]
    # OHIF shows nothing at all if one of its studies is missing.
    all_found = {study.uid for study in studies} >= set(uids)
    fit_together = all_found and not (span_patients(studies) or span_modes(studies))
    return address(uids, studies, has_viewer=fit_together)
