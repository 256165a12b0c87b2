"""The check that no other archive has a copy of an instance that names another patient."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from cachetools import TTLCache

from gateway.archive.one_patient import OnePatient
from gateway.archive.union.member import Member, together
from gateway.dicom.describe.layout import Target
from gateway.dicom.patient import PatientIdentity, people_in_study
from gateway.errors import ArchiveFault, NotFound, Unavailable
from gateway.io.tasks import SingleFlight
from gateway.timings import Timings

_REMEMBERED_STUDIES = 1024
_PATIENCE_SECONDS, _PASSED_OVER_SECONDS = 1.0, 10.0


class Copies:
    """The memory of which studies the members disagree on. Only their instances are compared.

    A member that is down isn't waited for, since an earlier one's instances don't need it. Nor is
    a slow one that isn't required.
    """

    def __init__(self, members: Sequence[Member], timings: Timings) -> None:
        self._members = members
        self._disputed: TTLCache[str, bool] = TTLCache(
            _REMEMBERED_STUDIES, timings.confirmation / 9
        )
        self._slow: TTLCache[Member, bool] = TTLCache(len(members), _PASSED_OVER_SECONDS)
        self._surveys = SingleFlight[bool]()

    async def require_one_patient(self, target: Target) -> None:
        """Raise `SeveralPatients` if the members' copies of an instance differ in their patient."""
        if (is_disputed := self._disputed.get(target.study)) is None:
            is_disputed = await self._surveys.run(target.study, partial(self._survey, target.study))
        if not is_disputed:
            return
        patient = OnePatient()

        async def compare(member: Member) -> None:
            async with member.archive.instance(target, prefetch=False) as copy:
                patient.require(copy.layout.patient)

        for member in self._members:
            with suppress(NotFound):
                await member.ask(compare(member))

    async def _survey(self, study: str) -> bool:
        found = await together(
            self._patients(m, study) for m in self._members if m not in self._slow
        )
        is_disputed = len(people_in_study(patient for each in found for patient in each)) > 1
        self._disputed[study] = is_disputed
        return is_disputed

    async def _patients(self, member: Member, study: str) -> Sequence[PatientIdentity]:
        if member.is_silent:
            return ()
        try:
            async with asyncio.timeout(None if member.required else _PATIENCE_SECONDS):
                return await member.ask(member.archive.patients(study, recent=True))
        except TimeoutError:
            self._slow[member] = True
        except (ArchiveFault, Unavailable):
            pass
        return ()
