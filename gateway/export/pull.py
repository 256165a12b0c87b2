"""`pull`: fetches what a selection stands for into a folder, and writes its manifest."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

from gateway.config.settings import Server
from gateway.dicom.describe.layout import Target
from gateway.export.client import DicomwebClient, Failure, RemoteService
from gateway.export.destination import Destination, path_of
from gateway.export.forms import Saver, suffix_of
from gateway.export.parallel import in_parallel
from gateway.export.report import Report
from gateway.export.selected import COLUMNS, Search, Selection, Series
from gateway.export.wado import retrieve
from gateway.payload.body.codec_pool import CodecPool
from gateway.selection import csv_line

_MANIFEST = PurePosixPath("manifest.csv")
_HEADER = "path", "status", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID", *COLUMNS


async def pull(
    service: RemoteService,
    searches: Sequence[Search],
    report: Report,
    folder: Path,
    *,
    as_json: bool,
) -> None:
    """Fetch what the folder lacks of a selection. `report` then says whether it is complete."""
    destination, suffix = Destination(folder), suffix_of(as_json=as_json)
    async with (
        destination.opened(),
        aclosing(DicomwebClient(service)) as client,
        aclosing(CodecPool(Server().memory, service.timings)) as codecs,
    ):
        selection = Selection(client, report)
        await selection.select(searches)
        await destination.claim(client.deidentification)
        fetch = _Fetcher(client, report, Saver(destination, codecs, as_json)).fetch

        async def manifest() -> AsyncGenerator[bytes, None]:
            yield csv_line(_HEADER).encode()
            async with (
                aclosing(selection.series()) as listed,
                aclosing(in_parallel(fetch, listed, client.jobs)) as fetched,
            ):
                async for series, held in fetched:
                    for target, cells in series.instances.items():
                        path = path_of(target, suffix) if target in held else ""
                        texts = (cells.get(name, series.cells.get(name, "")) for name in COLUMNS)
                        row = path, "ok" if path else "missing", *target, *texts
                        yield csv_line(row).encode()

        await destination.write(_MANIFEST, manifest())


async def count(
    service: RemoteService,
    searches: Sequence[Search],
    report: Report,
    folder: Path | None,
    *,
    as_json: bool,
) -> None:
    """Count a selection, and what the folder holds of it. Nothing is fetched or written."""
    suffix = suffix_of(as_json=as_json)
    async with aclosing(DicomwebClient(service)) as client:
        selection = Selection(client, report)
        await selection.select(searches)
        if folder:
            await Destination(folder).require_made_under(client.deidentification)
        async with aclosing(selection.series()) as listed:
            async for series in listed:
                if folder:
                    held = await Destination(folder).holding(series.instances, suffix)
                    report.present += len(held)


@dataclass(frozen=True)
class _Fetcher:
    """Fetches the instances of a series that the folder lacks."""

    client: DicomwebClient
    report: Report
    saver: Saver

    async def fetch(self, series: Series) -> tuple[Series, set[Target]]:
        """Return the series, and those of its instances that the folder now holds."""
        suffix = suffix_of(as_json=self.saver.as_json)
        held = await self.saver.destination.holding(series.instances, suffix)
        self.report.present += len(held)
        lacking = series.instances.keys() - held
        # One request for a whole series is much the quickest for a PACS.
        if series.is_whole and not held and len(lacking) > 1:
            with suppress(Failure):  # What is left is tried one by one, and gets its own message.
                await self._receive(series.target, lacking)
        fetch_one = partial(self._fetch_one, lacking)
        async with aclosing(in_parallel(fetch_one, sorted(lacking), self.client.jobs)) as results:
            async for _ in results:
                pass
        return series, series.instances.keys() - lacking

    async def _fetch_one(self, lacking: set[Target], target: Target) -> None:
        async def attempt(_: bool) -> None:
            if target in lacking:
                await self._receive(target, lacking)
            if target in lacking:
                raise Failure("The service's answer doesn't hold it.")

        try:
            await self.client.retrying(attempt)
        except Failure as failure:
            if target in lacking:
                self.report.missing += 1
                self.report.problem(f"Instance {target.instance}", str(failure))

    async def _receive(self, asked: Target, lacking: set[Target]) -> None:
        """Ask once for a series or an instance, and take what is saved out of `lacking`."""
        async with retrieve(self.client, self.report, asked) as files:
            async for file in files:
                if saved := await self.saver.save(file, lambda t: asked.holds(t) and t in lacking):
                    lacking.remove(saved)
                    self.report.fetched += 1
