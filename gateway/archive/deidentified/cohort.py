"""The real patients or studies that a view shows, as searches of the archive."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from pydicom.datadict import keyword_dict

from gateway.dicom.query import Level, Query, levels
from gateway.errors import SetupError


@dataclass(frozen=True, slots=True)
class Cohort:
    """The studies that match all the keys of any one row. Without rows, it is the whole archive."""

    rows: tuple[Mapping[str, str], ...] = ()

    def __post_init__(self) -> None:
        # A search would ignore such a key, and so show more than the list names.
        for keyword in sorted({keyword for row in self.rows for keyword in row} - {"Modality"}):
            if keyword_dict[keyword] not in levels.LISTED[Level.STUDY]:
                raise SetupError(
                    f"deidentify.cohort has a column for {keyword}, but a cohort is made of whole "
                    "studies. Remove that column."
                )

    def queries(self) -> Iterator[Query]:
        for row in self.rows or [{}]:
            yield Query.parse(Level.STUDY, (), row.items())
