"""The search key that the heading of a column names."""

import re

from pydicom.datadict import keyword_dict, keyword_for_tag

from gateway.dicom.query import levels
from gateway.dicom.query.keys import can_match

IDENTIFYING = frozenset(
    {
        "AccessionNumber",
        "AdmissionID",
        "ClinicalTrialSubjectID",
        "ContainerIdentifier",
        "OtherPatientIDs",
        "PatientID",
        "PatientName",
        "SeriesInstanceUID",
        "SOPInstanceUID",
        "StudyID",
        "StudyInstanceUID",
    }
)
"""The keys that name a patient or something of theirs. Other keys only narrow a search."""

_SYNONYMS = {
    "AccessionNumber": "accession, accession no, accession nr, accession num, acc, acc no",
    "IssuerOfPatientID": "issuer",
    "PatientBirthDate": "birth date, date of birth, dob",
    "PatientID": "mrn, medical record number, pat id",
    "SeriesInstanceUID": "series uid",
    "SOPInstanceUID": "instance uid, sop uid",
    "StudyInstanceUID": "study uid",
}
_NOT_KEYS = {levels.TIMEZONE, keyword_dict["AvailableTransferSyntaxUID"]}


def _folded(heading: str) -> str:
    """Return a heading's letters and digits, so that "Patient's Name" is `patientname`."""
    return re.sub(r"['’]s\b|[\W_]", "", heading.casefold())


_KEYWORDS = {
    _folded(heading): keyword_for_tag(tag)
    for listed in levels.LISTED.values()
    for tag in listed - _NOT_KEYS
    if can_match((tag,))
    for heading in (keyword_for_tag(tag), f"{tag:08X}")
} | {_folded(name): keyword for keyword, names in _SYNONYMS.items() for name in names.split(",")}


def keyword_of(heading: str) -> str | None:
    """Return the keyword of the search key that a heading names, or None if it names none."""
    name = _folded(heading)
    singular = None if name.isdigit() else _KEYWORDS.get(name.removesuffix("s"))
    return _KEYWORDS.get(name, singular)
