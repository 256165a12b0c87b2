"""Decides which jobs an arriving instance belongs to.

An instance of a C-GET comes on its job's own association. One of a C-MOVE may belong to any move,
even one that has ended, since archives omit or misstate the originator. So it goes by its UIDs.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gateway.archive.pacs.retrieve.job import JobState, RetrieveJob
from gateway.dicom.describe.layout import Target
from gateway.dimse.store_handler import StoreRequest


class Routing(NamedTuple):
    jobs: list[RetrieveJob]
    """The jobs under way that asked for the instance. With none, it is not wanted."""
    outdated: bool = False
    """Whether it may be the copy from before a store."""


class InstanceRouter:
    """Remembers each move for as long as its instances may still come."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._moves: dict[RetrieveJob, set[Target]] = {}  # with the copies that each accounts for

    @property
    def moves(self) -> list[RetrieveJob]:
        """The moves that are under way."""
        return [job for job in self._moves if job.state is not JobState.DONE]

    def add_move(self, job: RetrieveJob) -> None:
        self._forget_old_moves()
        self._moves.setdefault(job, set())

    def outdate(self, target: Target) -> None:
        """Record that an instance was stored, for the moves that have ended and may still send."""
        for job in self._moves:
            job.outdate(target)

    def route_got(self, job: RetrieveJob, target: Target) -> Routing:
        if job.asks_for(target):
            return Routing([job], target.instance in job.outdated)
        if job.scope.study == target.study:
            job.add_unasked(refused=False)
        return Routing([])

    def route_moved(self, incoming: StoreRequest, target: Target) -> Routing:
        self._forget_old_moves()
        named = [job for job in self._moves if job.asks_for(target)]
        jobs = [job for job in named if job.state is not JobState.DONE]
        if incoming.lossy_by_choice:
            jobs = [job for job in jobs if job.takes_lossy]
        # A list ends sooner than a whole move, so it is credited first.
        owing = [job for job in named if target not in self._moves[job]]
        owing.sort(key=lambda job: job.granularity)
        suspects = [job for job in owing if target.instance in job.outdated]
        fresh = [job for job in jobs if target.instance not in job.outdated]
        if fresh and _is_newer(incoming, target, suspects):
            jobs, owing, suspects = fresh, [job for job in owing if job in fresh] or owing, []
        if owing:
            self._moves[sender := (suspects or owing)[0]].add(target)
            sender.progress.note()
        else:
            self._note_surplus(target, refused=not jobs)
        return Routing(jobs, bool(suspects) or not fresh)

    def _note_surplus(self, target: Target, *, refused: bool) -> None:
        """Tell the moves that may have sent a copy which no move accounts for."""
        others = [j for j in self.moves if j.scope.study == target.study and not j.asks_for(target)]
        # Blame a move in the same series first. It is likelier, and falls back less far.
        for job in [job for job in others if job.scope.holds(target)] or others:
            job.add_unasked(refused=refused)

    def _forget_old_moves(self) -> None:
        for job in list(self._moves):
            may_go_on = job.may_send_more and job.progress.silence < self._timeout
            if job.state is JobState.DONE and not may_go_on:
                del self._moves[job]


def _is_newer(incoming: StoreRequest, target: Target, suspects: Sequence[RetrieveJob]) -> bool:
    """Return whether a copy came on an association that no C-MOVE older than a store can use."""
    return all(
        job.received and job.outdated[target.instance] < incoming.associated_at for job in suspects
    )
