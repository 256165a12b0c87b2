"""Tries each service of a PACS, and finds settings that work. It stores nothing."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import replace
from hashlib import blake2b
from pathlib import Path

from gateway.archive.checks import Check, Verdict, timed
from gateway.archive.pacs.archive import PacsArchive
from gateway.archive.pacs.client import PacsClient
from gateway.archive.pacs.query.caps import FindOutcome
from gateway.archive.pacs.query.find import FindScu
from gateway.archive.pacs.query.identifiers import count_of, return_keys
from gateway.config.pacs import CacheSettings, Pacs
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, levels
from gateway.dimse.association import Association
from gateway.dimse.errors import OperationFailed
from gateway.errors import GatewayError, NotFound, SetupError
from gateway.io.source import chunks_of
from gateway.timings import Timings

USUAL_MOVE_PORT = 11112


class PacsProbe:
    """One run of the checks."""

    def __init__(self, settings: Pacs, timings: Timings, state_dir: Callable[[], Path]) -> None:
        """`state_dir` gives a place for the sample, if the system's temporary folder won't do."""
        self.working: Pacs | None = None
        """Once the checks have run: settings by which an instance could be retrieved."""
        self._settings = settings
        self._state_dir = state_dir
        self._timings = timings
        self._client = PacsClient(settings, timings)
        self._scu = FindScu(self._client, settings, timings)
        self._sample = Target("")

    async def checks(self) -> AsyncIterator[Check]:
        async with self._client.pool:
            yield (connected := await timed("connect", self._connect()))
            if connected.verdict == "failed":
                return
            yield await timed("echo", self._echo())
            yield await timed("find", self._find())
        if not self._sample.study:
            for name in ("get", "move"):
                yield Check(name, "skipped", "It needs a study that C-FIND has found.")
            return
        # C-MOVE comes last, and counts only if C-GET fails or the settings insist on it.
        given = self._settings
        port = USUAL_MOVE_PORT if given.move_port is None else given.move_port
        yield await timed("get", self._retrieve(given.model_copy(update={"retrieve": "get"})))
        if given.tls and not given.tls.certificate:
            yield Check("move", "skipped", "Listening with TLS needs tls.certificate.")
        else:
            moving = given.model_copy(update={"retrieve": "move", "move_port": port})
            moved = await timed("move", self._retrieve(moving))
            if moved.verdict == "failed" and self.working and given.retrieve != "move":
                moved = replace(moved, detail=f"{moved.detail} C-GET works, so this isn't needed.")
            yield moved
        if self.working:
            yield await timed("repeat", self._repeat(self.working))

    async def _connect(self) -> tuple[Verdict, str]:
        async def greet(_: Association) -> None:
            pass

        await self._client.run(greet)
        return "ok", f"{self._client.pool.peer} accepts {self._settings.calling_ae_title}."

    async def _echo(self) -> tuple[Verdict, str]:
        await self._client.run(Association.echo)
        return "ok", ""

    async def _find(self) -> tuple[Verdict, str]:
        notes = ["Study Root." if await self._scu.has_study_root() else "Patient Root only."]
        if not await self._narrow(Level.STUDY):
            return "warning", "The PACS lists no study. Send it one."
        with suppress(OperationFailed):
            if await self._narrow(Level.SERIES):
                await self._narrow(Level.INSTANCE)
        if not self._sample.instance:
            unlisted = "instances" if self._sample.series else "series or instances"
            notes.append(f"It doesn't list {unlisted}, so they can't be searched for.")
        rows, count = list[Record](), levels.STUDY_INSTANCE_COUNT
        await self._scu.find(
            Level.STUDY, Target(self._sample.study), return_keys(count), rows.append
        )
        if not any(count_of(row, count) for row in rows):
            notes.append("It keeps no counts, so searches and the checks on retrieves are slower.")
        return "ok" if self._sample.instance else "warning", " ".join(notes)

    async def _narrow(self, level: Level) -> bool:
        """Make the first match at this level the sample, and tell whether there is one."""

        def take(found: Record) -> bool:
            uid = record.text_of(found, level.uid)
            self._sample = self._sample._replace(**{level.name.lower(): uid})
            return True

        return await self._scu.find(level, self._sample, {}, take) is FindOutcome.STOPPED

    async def _retrieve(self, settings: Pacs) -> tuple[Verdict, str]:
        detail = ""
        try:
            await self._fingerprint(settings)
        except OperationFailed as error:
            settings = settings.model_copy(update={"uncompressed_only": True})
            try:
                await self._fingerprint(settings)
            except GatewayError:
                raise error from None
            detail = "It works only without compression."
        if not self.working or settings.retrieve == self._settings.retrieve:
            self.working = settings
        return "warning" if detail else "ok", detail

    async def _repeat(self, settings: Pacs) -> tuple[Verdict, str]:
        if await self._fingerprint(settings) == await self._fingerprint(settings):
            return "ok", "Two retrieves gave the same bytes."
        return "warning", (
            "Two retrieves of one instance differ, so a BulkDataURI may answer 410 once its "
            "instance has left the cache. Keep cache.size and cache.ttl large."
        )

    async def _fingerprint(self, settings: Pacs) -> bytes:
        """Retrieve the sample just as `serve` would, and keep nothing of it but a hash."""
        digest = blake2b()
        folder = await asyncio.to_thread(self._scratch)
        no_cache, state = CacheSettings(size=0), Path(folder.name)
        archive = PacsArchive(settings, no_cache, state, BulkRules(), self._timings)
        try:
            async with archive.running(), archive.listing(self._sample) as listing:
                async for instance in listing.known():
                    self._sample = instance.layout.target
                    async for chunk in chunks_of(instance.source):
                        digest.update(chunk)
        except NotFound:
            raise NotFound("The instance left the PACS during the test. Run it again.") from None
        finally:
            await asyncio.to_thread(folder.cleanup)
        return digest.digest()

    def _scratch(self) -> "tempfile.TemporaryDirectory[str]":
        with suppress(OSError):
            return tempfile.TemporaryDirectory()
        folder = self._state_dir()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return tempfile.TemporaryDirectory(dir=folder)
        except OSError as error:
            raise SetupError(
                f"Neither the temporary folder nor {folder} is writable: {error.strerror}. "
                "Set state_dir to a writable folder."
            ) from None
