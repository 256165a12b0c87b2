"""The forms in which `pull` keeps an instance: its DICOM file, or JSON with bulk files."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing
from pathlib import Path, PurePosixPath

from gateway.archive import Instance
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.describe.describer import describe
from gateway.dicom.describe.layout import Target
from gateway.errors import Damaged, NotAcceptable, TooLarge
from gateway.export.client import Failure
from gateway.export.destination import Destination, path_of
from gateway.export.wado import File
from gateway.io.source import FileSource, FileStat
from gateway.payload.body.codec_pool import CodecPool, MemoryAccount
from gateway.payload.body.response import ServiceContext
from gateway.payload.body.stream import batches
from gateway.payload.encode.bundles import Bundle
from gateway.payload.negotiation import media_types
from gateway.payload.negotiation.accept import Accepted, Container
from gateway.payload.negotiation.transfer_syntax import select_syntax


class DicomFiles:
    """Keeps each instance as the file that the service sent."""

    suffix = ".dcm"

    def __init__(self, destination: Destination, rules: BulkRules) -> None:
        self._destination = destination
        self._rules = rules

    async def save(self, file: File, is_wanted: Callable[[Target], bool]) -> Target | None:
        """Keep a file if it is whole and its own UIDs are wanted, and return those."""
        async with self._destination.draft(file) as draft:
            try:
                with FileSource(draft, FileStat.of(await asyncio.to_thread(draft.stat))) as source:
                    description = await describe(source, self._rules)
                    target = description.layout.target
                    if not is_wanted(target):
                        return None
                    await self._convert(Instance(source, "", description.layout, description))
            except (Damaged, NotAcceptable, TooLarge) as error:
                raise Failure(f"The file that the service sent can't be read. {error}") from None
            await self._keep(draft, target)
            return target

    async def _convert(self, instance: Instance) -> None:
        """Write what is made from the instance, while its file is open."""

    async def _keep(self, draft: Path, target: Target) -> None:
        await self._destination.keep(draft, path_of(target, self.suffix))


class JsonFiles(DicomFiles):
    """Keeps each instance as a ZIP of JSON would hold it, made here from its DICOM file.

    So it works with any service, and no BulkDataURI is ever followed.
    """

    suffix = ".json"

    def __init__(self, destination: Destination, rules: BulkRules, codecs: CodecPool) -> None:
        super().__init__(destination, rules)
        self._codecs = codecs

    async def _convert(self, instance: Instance) -> None:
        """Write the bulk files, and last the JSON, whose presence says that all are there."""
        path, destination = path_of(instance.layout.target, self.suffix), self._destination
        choice = Accepted(Container.ZIP, media_types.JSON, named=True)
        if not (plan := select_syntax(instance.layout, [choice])):
            raise Failure("Its pixels can't be converted. Pull it with --as dcm.")
        bundle = Bundle(
            ServiceContext("", self._rules, False, ""), instance, plan, media_types.JSON
        )
        account = MemoryAccount(self._codecs)
        account.committed = True  # It waits for memory for as long as that takes.
        with account:
            async with aclosing(bundle.entries(str(path.parent), path.stem)) as entries:
                metadata = await anext(entries)
                async for entry in entries:
                    await destination.write(PurePosixPath(entry.name), batches(entry.content))
            await destination.write(path, batches(metadata.content))

    async def _keep(self, draft: Path, target: Target) -> None:
        """Leave the DICOM file to be removed."""
