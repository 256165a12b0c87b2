"""Takes each C-STORE that a job brings: from its bytes to an instance in the cache."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from blake3 import blake3

from gateway import limits
from gateway.archive.pacs.cache.cache import Cache
from gateway.archive.pacs.cache.received import ReceivedInstance
from gateway.archive.pacs.capabilities import Capabilities
from gateway.archive.pacs.retrieve.job import JobState, RetrieveJob
from gateway.archive.pacs.retrieve.routing import InstanceRouter
from gateway.archive.pacs.retrieve.scheduler import RetrieveScheduler
from gateway.archive.pacs.retrieve.spool import Spool
from gateway.dicom import status
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import Describer
from gateway.dicom.describe.template import SeriesDescriber
from gateway.dicom.parse import part10
from gateway.dimse.errors import TransferAborted
from gateway.dimse.store_handler import Sink, StoreRequest
from gateway.errors import Damaged, GatewayError, Unavailable
from gateway.io.tasks import Supervisor
from gateway.telemetry.logs import get_logger

WHOLE_BYTES = limits.MIB
WHOLE_SECONDS = 0.25
"""An instance that comes within these bounds is handled in one step. Any other is streamed."""
_VERSION_BYTES = 8
_LONGEST_UID = 64
_log = get_logger(__name__)


@dataclass(eq=False, repr=False)
class InstanceReceiver:
    """Gives each C-STORE a sink, and knows the sinks that are still at work."""

    cache: Cache
    scheduler: RetrieveScheduler
    router: InstanceRouter
    _capabilities: Capabilities
    tasks: Supervisor
    rules: BulkRules

    def __post_init__(self) -> None:
        self.describer = SeriesDescriber(self.rules)
        self.sinks: set[StoreSink] = set()

    async def take_got(self, job: RetrieveJob, incoming: StoreRequest) -> Sink | int:
        """Take an instance that answers a job's C-GET."""
        return self._sink(incoming, [job])

    async def take_moved(self, incoming: StoreRequest) -> Sink | int:
        """Take an instance that has reached the listener, if a move may have asked for it."""
        moves = self.router.moves
        likely = [job for job in moves if _may_name(job, incoming.sop_instance)]
        return self._sink(incoming, likely or moves) if moves else status.NOT_AUTHORIZED

    def abort(self, job: RetrieveJob) -> None:
        """End the transfers that no job but this one could want."""
        for sink in list(self.sinks):
            if all(other is job or other.state is JobState.DONE for other in sink.jobs):
                sink.fail(TransferAborted())

    def _sink(self, incoming: StoreRequest, jobs: list[RetrieveJob]) -> Sink:
        if incoming.waited is not None:
            self._capabilities.note_latency(incoming.waited)
        return StoreSink(self, incoming, jobs)


class StoreSink:
    """Takes one data set, as a `gateway.dimse.Sink`.

    It gathers the bytes in memory. If they end soon, the instance is described and published in
    one step. If not, a task describes it as it comes, and publishes it once its UIDs are known.
    Either way it is published at most once, and a published instance completes or fails.
    """

    def __init__(
        self, receiver: InstanceReceiver, incoming: StoreRequest, jobs: list[RetrieveJob]
    ) -> None:
        self.jobs = jobs
        """The jobs that it may belong to, and once its UIDs are known, those that it does."""
        meta = part10.file_meta(incoming.sop_class, incoming.sop_instance, incoming.syntax)
        self._receiver = receiver
        self._incoming = incoming
        self._moved = jobs[0].moving
        self._chunks = [part10.opening(meta)]
        self._size = 0
        # A cryptographic hash, since multipart boundaries are made from the version.
        self._hash = blake3()
        self._spool: Spool | None = None
        self._streaming: asyncio.Task[None] | None = None
        self._published: ReceivedInstance | None = None
        self._error: GatewayError | None = None
        self._status = status.SUCCESS
        self._timer = asyncio.get_running_loop().call_later(WHOLE_SECONDS, self._begin_streaming)
        receiver.sinks.add(self)

    async def write(self, data: bytes) -> None:
        if isinstance(self._error, TransferAborted):
            raise TransferAborted
        if self._spool:
            self._note_progress()
            self._hash.update(data)
            await self._spool.put(data)
            return
        self._chunks.append(data)
        self._size += len(data)
        if self._size > WHOLE_BYTES:
            self._begin_streaming()

    async def finish(self) -> int:
        self._timer.cancel()
        try:
            if self._spool and self._streaming:
                self._spool.end()
                await asyncio.wait([self._streaming])
            elif self._moved:  # Anyone may send to the listener, so its status needs the UIDs.
                await self._take_whole()
            await self._receiver.cache.writer.drain()
            await self._receiver.scheduler.pace(self.jobs)
        except asyncio.CancelledError:
            self.fail(TransferAborted())
            raise
        return self._status

    async def commit(self) -> None:
        """Process the buffered instance of a C-GET, while the PACS prepares the next one."""
        if not (self._spool or self._moved):
            await self._take_whole()

    def fail(self, error: GatewayError) -> None:
        if self not in self._receiver.sinks:
            return
        self._receiver.sinks.discard(self)
        self._timer.cancel()
        self._error, self._chunks = error, []
        self._status = (
            status.OUT_OF_RESOURCES if isinstance(error, Unavailable) else status.CANNOT_UNDERSTAND
        )
        if self._spool:
            self._spool.fail(error)
        if instance := self._published:
            instance.fail(error)
            self._receiver.cache.discard(instance)
        # If several C-MOVEs could own the instance, none fails. The counts will show the gap.
        if instance or len(self.jobs) == 1:
            fault = None if isinstance(error, TransferAborted) else error
            for job in self.jobs:
                job.reject(instance.layout.target if instance else None, fault)

    async def _take_whole(self) -> None:
        if self._error:
            return
        receiver, data, self._chunks = self._receiver, b"".join(self._chunks), []
        with self._failing_well():
            file, source = receiver.cache.create_file()
            source.add(data)
            source.finish()
            description = await receiver.describer.describe(source, data)
            instance = receiver.cache.create_instance(source, file, description.layout)
            instance.complete(description, blake3(data).hexdigest(_VERSION_BYTES))
            self._publish(instance)

    def _begin_streaming(self) -> None:
        self._timer.cancel()
        file, source = self._receiver.cache.create_file()
        for chunk in self._chunks:
            self._hash.update(chunk)
            source.add(chunk)
        self._spool, self._chunks = Spool(source), []
        self._streaming = self._receiver.tasks.start(self._stream(self._spool, file), "receive")

    async def _stream(self, spool: Spool, file: str) -> None:
        cache, source = self._receiver.cache, spool.source
        with source, self._failing_well():
            try:
                describer = await Describer.start(spool, self._receiver.rules)
                while not describer.has_layout:
                    await describer.step()
                await spool.flush()  # A full disk shows while a status can still say so.
                instance = cache.create_instance(source, file, describer.layout())
                self._publish(instance)
            finally:
                if not self._published:
                    cache.writer.remove_later(file)
            if not self._published:
                spool.fail(TransferAborted())  # The rest is read and dropped.
                return
            description = await instance.follow(describer)
            await spool.drain()
            await spool.flush()
            source.finish()
            instance.complete(description, self._hash.hexdigest(_VERSION_BYTES))
            cache.complete(instance)
            for job in self.jobs:
                job.complete(instance.layout.target)

    def _publish(self, instance: ReceivedInstance) -> None:
        """Go by the data set's own UIDs: a PACS may ignore keys, and cut a UID in the command."""
        if self._error:
            return
        receiver, target = self._receiver, instance.layout.target
        if self._moved:
            self.jobs, outdated = receiver.router.route_moved(self._incoming, target)
        else:
            self.jobs, outdated = receiver.router.route_got(self.jobs[0], target)
        for when in filter(None, (job.superseded for job in self.jobs)):
            instance.supersede(when)
        whole = instance.version is not None
        if self.jobs and receiver.scheduler.deliver(
            target, self.jobs, whole=whole, outdated=outdated
        ):
            self._published = instance
            receiver.cache.add(instance)
        # What a C-GET brings unasked is only dropped, since a refusal would make it fail.
        if self._moved and not self.jobs:
            self._status = status.NOT_AUTHORIZED
        self._note_progress()

    def _note_progress(self) -> None:
        for job in self.jobs:
            job.progress.note()

    @contextmanager
    def _failing_well(self) -> Iterator[None]:
        """End the sink's work, and turn any failure into an error for its readers and jobs."""
        try:
            yield
        except Damaged as error:
            self.fail(Damaged(f"The PACS sent an instance that can't be served. {error}"))
        except GatewayError as error:
            self._receiver.cache.writer.note_failure(error)
            self.fail(error)
        except Exception as error:
            _log.exception("instance_not_understood")
            cause = f"The gateway failed on an instance with {type(error).__name__}."
            self.fail(Damaged(f"{cause} Please report this."))
        except asyncio.CancelledError:
            self.fail(TransferAborted())
            raise
        self._receiver.sinks.discard(self)


def _may_name(job: RetrieveJob, uid: str) -> bool:
    """Return whether a job may name an instance, given the UID in its C-STORE command."""
    if job.uids is None or uid in job.uids:
        return True
    return len(uid) == _LONGEST_UID and any(named.startswith(uid) for named in job.uids)
