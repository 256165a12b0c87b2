"""A de-identified view of any other archive. Nothing above it sees an identified byte."""

from gateway.archive.deidentified.archive import DeidentifiedArchive
from gateway.archive.deidentified.cohort import Cohort

__all__ = ["Cohort", "DeidentifiedArchive"]
