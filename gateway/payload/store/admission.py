"""The rule that no upload puts a second patient into a study."""

import asyncio
from collections.abc import Sequence
from weakref import WeakValueDictionary

from gateway.archive.contract import Archive, StoreStatus
from gateway.archive.instance import Instance
from gateway.dicom import status
from gateway.dicom.patient import PatientIdentity, people_in_study

_OTHER_PATIENT = StoreStatus(
    status.PROCESSING_FAILURE,
    "Its study belongs to another patient. Correct its patient, or give it a new study UID.",
)


class Admission:
    """One gateway's check of its uploads. The first instances of a new study take turns."""

    def __init__(self) -> None:
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def store(
        self, archive: Archive, instance: Instance, known: dict[str, Sequence[PatientIdentity]]
    ) -> StoreStatus:
        """Store an instance, or refuse it. `known` has the patients that its request has met."""
        study, patient = instance.layout.target.study, instance.layout.patient
        if not known.get(study):
            async with self._turns.setdefault(study, asyncio.Lock()):
                known[study] = await archive.patients(study)
                if not known[study]:
                    return await _store(archive, instance, known)
        if len(people_in_study([*known[study], patient])) > len(people_in_study(known[study])):
            return _OTHER_PATIENT
        return await _store(archive, instance, known)


async def _store(
    archive: Archive, instance: Instance, known: dict[str, Sequence[PatientIdentity]]
) -> StoreStatus:
    study, result = instance.layout.target.study, await archive.store(instance)
    if result.stored:
        known[study] = list({*known[study], instance.layout.patient})
    return result
