"""The translation of an archive's search results into de-identified ones."""

from collections.abc import Collection, Iterable

import msgspec

from gateway.archive.deidentified.catalog import InstanceRow, SeriesRow
from gateway.archive.hierarchy import COUNTS, LISTS, target_of
from gateway.dicom import tags
from gateway.dicom.deidentify import marks, screening
from gateway.dicom.deidentify.attributes import Deidentifier
from gateway.dicom.deidentify.profile import Action, Profile
from gateway.dicom.deidentify.pseudonyms import PatientPseudonym, Pseudonyms
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import TAGS as PATIENT_TAGS
from gateway.dicom.patient import PatientIdentity
from gateway.dicom.query import Level, levels

# The catalog makes these itself, from the instances that are shown.
_COUNTED = LISTS.union(*COUNTS.values())


class RecordCleaner:
    """The maker of the catalog's rows from an archive's matches for instances. It is immutable."""

    def __init__(self, profile: Profile, pseudonyms: Pseudonyms) -> None:
        self._profile = profile
        self.pseudonyms = pseudonyms
        self._kept = {level: self.surviving(levels.LISTED[level] - _COUNTED) for level in Level}
        self.needed = screening.TAGS.union(PATIENT_TAGS, *self._kept.values())
        """The attributes to ask the archive for."""

    def surviving(self, wanted: Iterable[int]) -> frozenset[int]:
        """Return those of some attributes that may have a value once they are de-identified."""
        blank = Action.REMOVE, Action.EMPTY
        return frozenset(tag for tag in wanted if self._profile.action(tag) not in blank)

    def clean(self, real: Record, patient: PatientPseudonym, wanted: Collection[int]) -> Record:
        """Return some attributes of a match, de-identified."""
        names = map(record.key, wanted)
        given = {name: real[name] for name in names if len(real.get(name, ())) > 1}
        additions = None
        if marked := set(map(record.key, marks.TAGS.intersection(wanted))):
            every = marks.marks(self._profile, patient.pseudonym, real)
            additions = {name: every[name] for name in marked}
        deidentifier = Deidentifier(self._profile, self.pseudonyms, patient, additions=additions)
        return deidentifier.record(given)

    def series_row(self, real: Record, patient: PatientPseudonym) -> SeriesRow:
        study, series, _ = self.pseudonyms.target(target_of(real))
        marked = marks.TAGS & levels.LISTED[Level.STUDY]
        of_study = self.clean(real, patient, self._kept[Level.STUDY] | marked)
        found = self.clean(real, patient, self._kept[Level.SERIES])
        return SeriesRow(
            study,
            series,
            patient.pseudonym,
            PatientIdentity.of(real).id,
            f"{record.text_of(found, levels.SERIES_NUMBER):>16} {series} {patient.pseudonym}",
            msgspec.json.encode(found | record.attribute(tags.SERIES, series)),
            msgspec.json.encode(of_study | record.attribute(tags.STUDY, study)),
        )

    def instance_row(
        self, real: Record, patient: PatientPseudonym, *, in_cohort: bool
    ) -> InstanceRow:
        original = target_of(real)
        target = self.pseudonyms.target(original)
        found = self.clean(real, patient, self._kept[Level.INSTANCE])
        return InstanceRow(
            *target,
            patient.pseudonym,
            original.series,
            original.instance,
            not in_cohort or bool(screening.reason_to_withhold(real, self._profile.allow)),
            record.text_of(found, tags.SOP_CLASS),
            f"{record.text_of(found, levels.INSTANCE_NUMBER):>16} {target.instance}",
            msgspec.json.encode(found | record.attribute(tags.SOP_INSTANCE, target.instance)),
        )
