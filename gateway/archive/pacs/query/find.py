"""C-FIND at one level, under whichever root the PACS has."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf

from cachetools import LRUCache

from gateway import limits
from gateway.archive.pacs.client import PacsClient
from gateway.archive.pacs.query.caps import Caps, FindOutcome
from gateway.archive.pacs.query.dialect import Dialect, Style
from gateway.archive.pacs.query.identifiers import LEVEL, return_keys, unique_keys
from gateway.config.pacs import Pacs
from gateway.dicom import status, tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import BIRTH_DATE, ISSUER, NAME
from gateway.dicom.query import Level
from gateway.dicom.query.levels import PATIENT_ID
from gateway.dimse.association import Association
from gateway.dimse.contexts import FINDS, PATIENT_ROOT_FIND, STUDY_ROOT_FIND
from gateway.dimse.errors import OperationFailed
from gateway.errors import TooLarge
from gateway.io.pacing import checkpoint
from gateway.timings import Timings

Visit = Callable[[Record], object]
"""A function that takes a match, and returns True to stop. An association is held meanwhile."""

_OF_A_PATIENT = tuple(map(record.key, (NAME, PATIENT_ID, ISSUER, BIRTH_DATE, 0x00100040)))
_AT_THE_LIMIT = status.MATCH_LIMIT_REACHED, status.CANCELLED  # Orthanc says the latter.
_REMEMBERED_STUDIES = 4096


class FindScu:
    """The C-FIND SCU for one PACS. It uses Study Root, or else Patient Root.

    Under Patient Root, it remembers the Patient IDs of a bounded number of recent studies.
    """

    def __init__(self, client: PacsClient, settings: Pacs, timings: Timings) -> None:
        self.dialect = Dialect(settings)
        self.caps = Caps(settings.max_results, timings)
        self.sent = 0
        self._client = client
        self._patients: LRUCache[str, str] = LRUCache(_REMEMBERED_STUDIES)

    async def has_study_root(self) -> bool:
        async def look(association: Association) -> bool:
            return association.choose(*FINDS) == STUDY_ROOT_FIND

        return await self._client.run(look)

    async def find(
        self,
        level: Level,
        within: Target,
        keys: Record,
        visit: Visit,
        *,
        max_unrelated: float = inf,
    ) -> FindOutcome:
        """Visit the matches that lie `within` a target. One may come more than once.

        A list that is not of this level, or has more than `max_unrelated` matches from outside the
        target, counts as a refusal: it raises `OperationFailed`.
        """
        keys = keys | {
            name: content
            for name, content in unique_keys(level, within).items()
            if "Value" in content or name not in keys
        }

        def checked(found: Record) -> object:
            nonlocal max_unrelated
            uids = [record.text_of(found, above.uid) for above in Level if above <= level]
            if not uids[-1]:
                raise _invalid_matches(f"a match without its {level.name.lower()} UID")
            # A PACS may ignore a key, and need not return those of the levels above.
            pairs = zip(within, uids, strict=False)
            if not any(asked and given and asked != given for asked, given in pairs):
                return visit(found)
            if (max_unrelated := max_unrelated - 1) < 0:
                raise _invalid_matches("much that was not asked for")
            return False

        async def ask(association: Association) -> FindOutcome:
            if association.choose(*FINDS) == STUDY_ROOT_FIND:
                return await self._ask(association, STUDY_ROOT_FIND, keys, checked)
            if level is Level.STUDY:
                return await self._studies(association, within.study, keys, checked)
            return await self._below_study(association, within.study, keys, checked)

        return await self._client.run(ask)

    async def _below_study(
        self, association: Association, study: str, keys: Record, visit: Visit
    ) -> FindOutcome:
        patient = self._patients.get(study)

        def note(found: Record) -> None:
            nonlocal patient
            if record.text_of(found, tags.STUDY) == study:
                patient = record.text_of(found, PATIENT_ID)

        if patient is None:
            lookup = unique_keys(Level.STUDY, Target(study))
            outcome = await self._studies(association, study, lookup, note)
            if patient is None:
                return outcome
        keys = keys | record.attribute(PATIENT_ID, patient)
        return await self._ask(association, PATIENT_ROOT_FIND, keys, visit)

    async def _studies(
        self, association: Association, study: str, keys: Record, visit: Visit
    ) -> FindOutcome:
        """Find studies under Patient Root, which needs an exact Patient ID, patient by patient."""
        personal = return_keys(PATIENT_ID) | {
            name: keys[name] for name in _OF_A_PATIENT if name in keys
        }
        others = {name: content for name, content in keys.items() if name not in personal}
        is_found, worst = False, FindOutcome.COMPLETE

        def note(patient: Record, found: Record) -> object:
            nonlocal is_found
            if uid := record.text_of(found, tags.STUDY):
                self._patients[uid] = record.text_of(patient, PATIENT_ID)
                is_found |= uid == study
            return visit(found | patient)

        # The study may have passed to another patient since it was last seen.
        known = self._patients.get(study)
        likely = [personal | record.attribute(PATIENT_ID, known)] if known else []
        for wanted in (*likely, personal):
            patients, outcome = await self._list_patients(association, wanted)
            worst = max(worst, outcome)
            for patient in patients:
                exact = others | record.attribute(PATIENT_ID, record.text_of(patient, PATIENT_ID))
                outcome = await self._ask(
                    association, PATIENT_ROOT_FIND, exact, partial(note, patient)
                )
                worst = max(worst, outcome)
                if is_found or outcome is FindOutcome.STOPPED:
                    return worst
        return worst

    async def _list_patients(
        self, association: Association, keys: Record
    ) -> tuple[list[Record], FindOutcome]:
        patients: list[Record] = []

        def add(found: Record) -> None:
            if len(patients) == limits.SEARCHED_PARENTS:
                raise TooLarge(
                    "The PACS finds studies only by patient, and more than the limit of "
                    f"{limits.SEARCHED_PARENTS} patients match. Search by PatientID first."
                )
            patients.append({name: found[name] for name in keys.keys() & found.keys()})

        level = record.attribute(LEVEL, "PATIENT")
        return patients, await self._ask(association, PATIENT_ROOT_FIND, keys | level, add)

    async def _ask(
        self, association: Association, root: str, keys: Record, visit: Visit
    ) -> FindOutcome:
        """Send one C-FIND, and again in other styles while it finds nothing."""
        outcome, refusal = None, None
        try:
            outcome = await self._ask_in(self.dialect.style, association, root, keys, visit)
        except OperationFailed as error:
            if error.is_transient:
                raise
            refusal = error
        for style in () if outcome else self.dialect.alternatives(keys, refused=bool(refusal)):
            with suppress(OperationFailed):
                if outcome := await self._ask_in(style, association, root, keys, visit):
                    return outcome
                if not style.star_for_any:  # That a star finds nothing proves nothing.
                    refusal = None
        if refusal:
            raise refusal
        return outcome or FindOutcome.COMPLETE

    async def _ask_in(
        self, style: Style, association: Association, root: str, keys: Record, visit: Visit
    ) -> FindOutcome | None:
        """Send one C-FIND, and return None if it has no match."""
        self.sent += 1
        syntax, count, outcome = association.syntax_for(root), 0, FindOutcome.COMPLETE
        try:
            async with association.find(root, style.encode(keys, syntax)) as matches:
                async for match in matches:
                    if (count := count + 1) == 1:
                        self.dialect.note_match(style, keys)
                    if visit(style.identifiers.decode(match, syntax)):
                        outcome = FindOutcome.STOPPED
                        break
                    await checkpoint()
        except OperationFailed as error:
            if not (error.status in _AT_THE_LIMIT and count):
                raise
            outcome = FindOutcome.CAPPED
            self.caps.learn(count)
        return max(outcome, self.caps.judge(record.text_of(keys, LEVEL), count)) if count else None


def _invalid_matches(what: str) -> OperationFailed:
    return OperationFailed(
        f"The PACS listed {what}. It may lack this level of C-FIND.", status.CANNOT_UNDERSTAND
    )
