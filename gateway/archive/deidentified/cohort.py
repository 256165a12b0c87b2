"""The real patients or studies that a view shows, as searches of the archive."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from pydicom.datadict import keyword_dict

from gateway.dicom.deidentify.pseudonyms import ISSUER
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, Query, levels
from gateway.errors import SetupError
from gateway.selection import Row


@dataclass(frozen=True, slots=True)
class Cohort:
    """The studies that match all the keys of any one row. Without rows, it is the whole archive."""

    rows: tuple[Row, ...] = ()

    def __post_init__(self) -> None:
        # A search would ignore such a key, and so show more than the list names.
        for keyword in sorted({name for row in self.rows for name in row.keys} - {"Modality"}):
            if keyword_dict[keyword] not in levels.LISTED[Level.STUDY]:
                raise SetupError(
                    f"deidentify.cohort has a column for {keyword}, but a cohort is made of whole "
                    "studies. Remove that column."
                )

    def queries(self) -> Iterator[tuple[int | None, Query]]:
        """Yield each row's line and its search. The search of the whole archive has no line."""
        if not self.rows:
            yield None, Query.parse(Level.STUDY, (), ())
        for row in self.rows:
            yield row.line, Query.parse(Level.STUDY, (), row.keys.items())


def patient_key(found: Record) -> str:
    """Return a real record's Patient ID and issuer, with a backslash between them."""
    return "\\".join(record.text_of(found, tag).strip() for tag in (levels.PATIENT_ID, ISSUER))


def is_among(patients: Collection[str] | None, found: Record) -> bool:
    """Return whether an instance is of one of some `patient_key`s. None stands for everyone.

    An instance without a Patient ID is taken for its study's patient. Issuers count only where both
    sides have one, since many files and PACS leave them out.
    """
    patient_id, _, issuer = patient_key(found).partition("\\")
    if patients is None or not patient_id:
        return True
    return any(
        patient_id == their_id and (issuer == their_issuer or not (issuer and their_issuer))
        for their_id, _, their_issuer in (key.partition("\\") for key in patients)
    )
