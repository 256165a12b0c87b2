"""Carries out one `Retrieve` by C-GET or C-MOVE, and judges what the PACS says of it."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial

from gateway import dimse
from gateway.archive.pacs.census import Census, Study
from gateway.archive.pacs.client import SERVICES, Client
from gateway.archive.pacs.destination import Destination
from gateway.archive.pacs.identifiers import Identifiers, addressing
from gateway.archive.pacs.retrieve import Retrieve
from gateway.config.pacs import Pacs
from gateway.dicom import record, tags
from gateway.dicom.layout import Target
from gateway.dicom.query import Level, levels
from gateway.dimse import Association, Context, ContextRefused, OperationFailed, Outcome, status
from gateway.errors import ArchiveFault

_GETS = dimse.STUDY_ROOT_GET, dimse.PATIENT_ROOT_GET
_MOVES = dimse.STUDY_ROOT_MOVE, dimse.PATIENT_ROOT_MOVE
_GRACE_AFTER_NOTHING = 2.0
"""A move that counts no instance has most likely found none, so it isn't waited for long."""

Settle = Callable[[], Awaitable[None]]
"""Waits until all that has arrived has been looked at."""


class Retriever:
    def __init__(
        self, settings: Pacs, client: Client, census: Census, destination: Destination | None
    ) -> None:
        self.by_instance: bool | None = None
        """Whether the PACS retrieves at IMAGE level, once that has shown."""
        self._settings = settings
        self._client = client
        self._census = census
        self._destination = destination
        self._identifiers = Identifiers(settings)
        self._prefers_move = settings.retrieve == "move"

    async def run(self, retrieve: Retrieve, receiver: dimse.Receiver, settle: Settle) -> None:
        study = Study()
        with suppress(OperationFailed, ContextRefused):  # A retrieve may work where C-FIND won't.
            study = await self._census.study(retrieve.scope.study)
        if self._prefers_move:
            await self._move(retrieve, study)
            return
        try:
            await self._get(retrieve, study, receiver, settle)
        except (ContextRefused, OperationFailed) as error:
            if not self._destination:
                raise _without_move(error, self._settings) from None
            # Where C-GET has to guess the classes and syntaxes, C-MOVE takes any.
            never_worked = not retrieve.received
            try:
                await self._move(retrieve, study)
            except (ContextRefused, OperationFailed) as second:
                second.args = (f"C-GET failed. {error} C-MOVE failed too. {second}",)
                raise
            if isinstance(error, ContextRefused) or (never_worked and retrieve.received):
                self._prefers_move = True

    async def _get(
        self, retrieve: Retrieve, study: Study, receiver: dimse.Receiver, settle: Settle
    ) -> None:
        async def get(association: Association) -> Outcome | None:
            root = association.choose(*_GETS)
            identifier = self._identifier(retrieve, study, association, root)
            return await association.get(root, identifier, receiver) if identifier else None

        first_failure, total = None, 0
        async with aclosing(self._plans(retrieve.scope, study)) as plans:
            async for contexts in plans:
                outcome = await self._client.run(get, contexts, retrieve.ticket)
                await settle()
                if not outcome:
                    return
                failure, total = self._judge(retrieve, outcome), max(total, _total(outcome))
                if failure and not _may_lack_contexts(outcome):
                    raise first_failure or failure
                first_failure = first_failure or failure
                # A set that fits nothing may be answered with success, and that mends nothing.
                sent_all = not failure and (
                    outcome.completed is None or 0 < total == _total(outcome)
                )
                if not first_failure or sent_all or 0 < total <= len(retrieve.received):
                    return
        assert first_failure
        raise first_failure

    async def _plans(self, scope: Target, study: Study) -> AsyncGenerator[Sequence[Context], None]:
        """Sets of contexts, of which a later one may bring what the earlier ones couldn't."""
        plan = partial(
            dimse.plan_get,
            [Context(root) for root in _GETS],
            uncompressed_only=self._settings.uncompressed_only,
        )
        plans = plan(study.classes)
        yield next(plans)
        # Listing the classes is slow, but no guess finds a private one.
        if not study.classes and (listed := await self._census.classes(scope)):
            plans = plan(listed)
        for contexts in plans:
            yield contexts

    async def _move(self, retrieve: Retrieve, study: Study) -> None:
        async def move(association: Association) -> Outcome | None:
            root = association.choose(*_MOVES)
            if not (identifier := self._identifier(retrieve, study, association, root)):
                return None
            retrieve.moving = True
            return await association.move(root, identifier, address[0], retrieve.progress)

        assert self._destination
        address = await self._destination.prepare()
        if not (outcome := await self._client.run(move, SERVICES, retrieve.ticket)):
            return
        if failure := self._judge(retrieve, outcome, address):
            raise failure
        retrieve.promised = _total(outcome) - (outcome.failed or 0)
        retrieve.astray = ArchiveFault(
            "The PACS reported more instances as sent than arrived. Check that it has AE title "
            "{} at host {}, port {}, and that move_senders admits it.".format(*address)
        )
        if outcome.completed == 0:
            retrieve.grace = min(self._settings.timeout, _GRACE_AFTER_NOTHING)
        elif outcome.completed is None or retrieve.fault:
            retrieve.grace = self._settings.timeout

    def _identifier(
        self, retrieve: Retrieve, study: Study, association: Association, root: str
    ) -> bytes | None:
        """Settle what to ask for, now that an association is free. It may be nothing any more."""
        retrieve.open = False
        if retrieve.uids is None:
            keys = addressing(
                Level.SERIES if retrieve.scope.series else Level.STUDY, retrieve.scope
            )
        elif uids := retrieve.uids - {target.instance for target in retrieve.received}:
            keys = addressing(Level.INSTANCE, retrieve.scope)
            keys |= record.attribute(tags.SOP_INSTANCE, *sorted(uids))
        else:
            return None
        if root in (dimse.PATIENT_ROOT_GET, dimse.PATIENT_ROOT_MOVE):
            keys |= record.attribute(levels.PATIENT_ID, study.patient)
            if not study.patient.isascii():
                keys |= self._identifiers.declaration()
        return self._identifiers.encode(keys, association.syntax_for(root))

    def _judge(
        self, retrieve: Retrieve, outcome: Outcome, address: tuple[str, str, int] | None = None
    ) -> OperationFailed | None:
        """Archives report success for retrieves in which everything failed."""
        code, total = outcome.status, _total(outcome)
        retrieve.refused = not (total or retrieve.received or code >> 8 in (0xA7, 0xA8))
        if retrieve.uids and total > len(retrieve.uids):
            self.by_instance = False  # It sends the whole series anyway, so that is best asked for.
        elif retrieve.uids and retrieve.received and self.by_instance is None:
            self.by_instance = True
        failed = outcome.failed or len(outcome.failed_uids)
        left_out = (0 if failed == retrieve.turned_away else failed) + (outcome.remaining or 0)
        only_warned = status.is_warning(code) and outcome.failed is not None
        if (code == status.SUCCESS or only_warned) and not left_out:
            return None
        said = "It reported success all the same. Its log may tell why."
        if code:
            said = dimse.explain(code, outcome.comment, destination=address)
        if left_out:
            share = f"{left_out} of {total}" if total >= left_out else left_out
            said = f"The PACS failed to send {share} instances. {said}"
        return OperationFailed(said, code)


def _total(outcome: Outcome) -> int:
    return sum(filter(None, (outcome.completed, outcome.failed, outcome.warned, outcome.remaining)))


def _may_lack_contexts(outcome: Outcome) -> bool:
    return bool(outcome.failed) or outcome.status in (status.SOME_FAILED, status.ALL_FAILED)


def _without_move(error: ContextRefused | OperationFailed, settings: Pacs) -> ArchiveFault:
    if isinstance(error, OperationFailed):
        return error
    return ContextRefused(
        "The PACS doesn't offer C-GET. To use C-MOVE, set move_port, leave retrieve at auto, and "
        f"register AE title {settings.calling_ae_title} with this host and that port in the PACS."
    )
