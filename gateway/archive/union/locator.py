"""Finds the first archive that has an instance, without asking those that are known to lack it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from cachetools import TTLCache

from gateway.archive.contract import Absent, Archive, not_found
from gateway.archive.union.member import Member, MemberFailed
from gateway.archive.union.queries import narrowed
from gateway.dicom.describe.layout import Target
from gateway.dicom.query import Level
from gateway.errors import GatewayError, NotFound
from gateway.io.tasks import SingleFlight
from gateway.notices import Notices

T = TypeVar("T")

ABSENCE_SECONDS = 9.0
"""How long an archive is believed to lack what it lacked."""
_REMEMBERED_TARGETS = 8192


class OpenedInstance(NamedTuple, Generic[T]):
    """What one member has opened for an instance. The caller must exit `opened`."""

    member: Member
    opened: AbstractAsyncContextManager[T]
    value: T
    unasked: list[Member]
    """The earlier members that failed, and are not required."""


class Locator:
    """The memory of what each member lacked lately, which is bounded in size and in age.

    It only decides the order in which members are asked. No instance is reported absent unless
    every member has just denied it, so at worst a later member's copy is served for a while.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self._members = members
        self._lacks: dict[Member, TTLCache[Target, bool]] = {
            member: TTLCache(_REMEMBERED_TARGETS, ABSENCE_SECONDS) for member in members[:-1]
        }
        """For each member that has another after it: whether it lacked a whole target."""
        self._surveys = SingleFlight[bool]()

    async def open(
        self, target: Target, opener: Callable[[Archive], AbstractAsyncContextManager[T]]
    ) -> OpenedInstance[T]:
        """Enter what `opener` returns for the first member that has the instance."""
        unasked: list[Member] = []
        error: GatewayError | None = None
        waiting = self._likeliest_first(target)
        while waiting:
            member = waiting.pop(0)
            opened = opener(member.archive)
            try:
                value = await member.ask(opened.__aenter__())
            except Absent:
                await self._note_miss(member, target)
            except NotFound as unservable:
                error = error or NotFound(member.labelled(unservable))
            except MemberFailed as failure:
                error = failure
                if member.required:  # Its copy would hide a later member's, but not an earlier's.
                    earlier = self._members[: self._members.index(member)]
                    waiting = [each for each in waiting if each in earlier]
                else:
                    unasked.append(member)
            else:
                return OpenedInstance(member, opened, value, unasked)
        raise error or not_found()

    def note_absent(self, member: Member, target: Target) -> None:
        """Record that a member holds nothing of a study, a series or an instance."""
        if member in self._lacks:
            self._lacks[member][target] = True

    def note_held(self, member: Member, target: Target) -> None:
        """Record that a member has an instance, so that it is not passed over."""
        if lacks := self._lacks.get(member):
            for scope in _scopes(target):
                if lacks.get(scope):
                    lacks.pop(scope, None)

    def _likeliest_first(self, target: Target) -> list[Member]:
        """Return the members by priority, but those that lacked the target after the others."""
        scopes = _scopes(target)

        def lacked(member: Member) -> bool:
            lacks = self._lacks.get(member)
            return lacks is not None and any(map(lacks.get, scopes))

        return sorted(self._members, key=lacked)

    async def _note_miss(self, member: Member, target: Target) -> None:
        """Record that a member lacks an instance, and find out if it lacks the whole series."""
        self.note_absent(member, target)
        series, lacks = target.its_series, self._lacks.get(member)
        if lacks is not None and series not in lacks:
            survey = partial(_lacks_series, member, series)
            lacks[series] = await self._surveys.run((member, series), survey)


def _scopes(target: Target) -> tuple[Target, Target, Target]:
    return target.its_series, Target(target.study), target


async def _lacks_series(member: Member, series: Target) -> bool:
    """Return whether a search, which leaves nothing out, finds no such series in a member."""
    query, notices = narrowed(Level.SERIES, series[:2], (), ()), Notices()
    try:
        async with aclosing(member.search(query, notices)) as records:
            return await anext(records, None) is None and not notices
    except GatewayError:
        return False
