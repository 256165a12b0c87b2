"""Takes one C-STORE: from its bytes to an `Arrival`, and on to a copy in the cache."""

import asyncio
from typing import Protocol

import structlog

from gateway.archive.pacs.arrival import Arrival
from gateway.archive.pacs.cache import Cache
from gateway.archive.pacs.retrieve import Retrieve
from gateway.archive.pacs.spool import Spool
from gateway.dicom import part10
from gateway.dicom.bulk import BulkRules
from gateway.dicom.layout import Target
from gateway.dimse import Incoming, given_up, status
from gateway.errors import Damaged, GatewayError, Unavailable

_log = structlog.get_logger()


class Router(Protocol):
    def deliver(self, arrival: Arrival, owners: list[Retrieve]) -> None: ...

    @property
    def outruns_disk(self) -> bool:
        """Whether so many instances wait in memory to be written that no more should come."""

    async def pace(self, owners: list[Retrieve]) -> None:
        """Wait until their clients have room for more."""


class Intake:
    """A `gateway.dimse.Sink`. Its work goes on in a task, while the PACS sends the next."""

    def __init__(
        self,
        incoming: Incoming,
        owners: list[Retrieve],
        router: Router,
        cache: Cache,
        rules: BulkRules,
        *,
        answers_early: bool,
    ) -> None:
        self.owners = owners
        """The retrieves that it may belong to, and once its UIDs are known, those that it does."""
        self.target: Target | None = None
        self._router = router
        self._cache = cache
        self._rules = rules
        self._answers_early = answers_early
        self._aborted = False
        self._status = status.SUCCESS
        self._judged = asyncio.Event()
        meta = part10.file_meta(incoming.sop_class, incoming.sop_instance, incoming.syntax)
        name, source = cache.create()
        source.add(part10.opening(meta))
        self._spool = Spool(source)
        self.task = asyncio.create_task(self._run(name))

    async def write(self, data: bytes) -> None:
        if self._aborted:
            raise given_up()
        for owner in self.owners:
            owner.progress.note()
        await self._spool.put(data)

    async def finish(self) -> int:
        self._spool.end()
        if self._router.outruns_disk:
            await asyncio.wait([self.task])
        elif not self._answers_early:
            await self._judged.wait()
        await self._router.pace(self.owners)
        return self._status

    def fail(self, error: GatewayError) -> None:
        self._spool.fail(error)

    def abort(self) -> None:
        """End the transfer, unless all of it has come."""
        if not self._spool.ended:
            self._aborted = True
            self.fail(given_up())

    async def _run(self, name: str) -> None:
        arrival, kept, spool = None, False, self._spool
        try:
            arrival = await Arrival.begin(spool, self._rules)
            if all(owner.error or not owner.received for owner in self.owners):
                await spool.source.flush()  # A full disk shows while a status can still say so.
            if self._claim(arrival):
                self._judged.set()
                description = await arrival.complete(spool)
                self._cache.keep(arrival, description, name, spool.source.stamp())
                kept = True
        except GatewayError as error:
            self._fail(arrival, error)
        except Exception as error:
            _log.exception("instance_not_understood")
            cause = f"The gateway failed on it with {type(error).__name__}. Please report this."
            self._fail(arrival, Damaged(cause))
        finally:
            if not kept:
                self._spool.fail(given_up())
                self._cache.discard(arrival, name)
            self._judged.set()

    def _claim(self, arrival: Arrival) -> bool:
        """Go by the data set's own UIDs: a PACS may ignore keys, and anyone may send to us."""
        target = arrival.layout.target
        moves = [owner for owner in self.owners if owner.moving]
        self.owners = [owner for owner in self.owners if owner.asks_for(target)]
        # What a C-GET brings unasked is only dropped, since a refusal would make it fail.
        if moves and not self.owners:
            self._status = status.NOT_AUTHORIZED
            for move in moves:
                move.turned_away += move.scope.study == target.study
        if any(target.instance in owner.outdated for owner in self.owners):
            return False
        if all(target in owner.received for owner in self.owners):
            return False
        self.target = target
        self._router.deliver(arrival, self.owners)
        return True

    def _fail(self, arrival: Arrival | None, error: GatewayError) -> None:
        self._status = status.NOT_UNDERSTOOD
        if isinstance(error, Damaged):
            error = Damaged(f"The PACS sent an instance that can't be served. {error}")
        elif isinstance(error, Unavailable):
            self._status = status.OUT_OF_RESOURCES
            self._cache.make_room()
        if arrival:
            arrival.fail(error)
        self._spool.fail(error)
        # While it could be any of several moves', only the PACS's count can tell whose it was.
        if self.target or len(self.owners) == 1:
            for owner in self.owners:
                owner.error = owner.error or error
                owner.received.difference_update([self.target])
