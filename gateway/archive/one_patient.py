"""The check that a pass over some instances shows only one patient."""

from gateway.archive.contract import SeveralPatients
from gateway.dicom.patient import PatientIdentity, are_several_people


class OnePatient:
    """The patients that one pass has met so far."""

    def __init__(self) -> None:
        self._met = set[PatientIdentity]()

    def require(self, patient: PatientIdentity) -> None:
        """Raise `SeveralPatients` if this one is a second person."""
        if patient not in self._met:
            self._met.add(patient)
            if are_several_people(self._met):
                raise SeveralPatients
