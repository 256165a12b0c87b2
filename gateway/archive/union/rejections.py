"""Takes out of a union's answers what a rejection note in one member names in another."""

from collections.abc import AsyncGenerator, Callable, Collection
from contextlib import AbstractAsyncContextManager, aclosing
from dataclasses import dataclass, replace
from functools import partial

from gateway.archive.contract import Index, Instances, Listing, Matches, not_found
from gateway.archive.hierarchy import target_of
from gateway.archive.union.queries import narrowed
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import Level, Query, levels


@dataclass(eq=False, repr=False)
class Rejections:
    """The notes of all indexes. A study that no note names passes unchanged."""

    _indexes: Collection[Index]
    _search: Callable[[Query], AbstractAsyncContextManager[Matches]]
    """The union's search, before any note is applied."""

    async def of(self, study: str) -> set[str]:
        return {uid for index in self._indexes for uid in await index.rejected(study)}

    async def listing(self, target: Target, listing: Listing) -> Listing:
        if not (rejected := await self.of(target.study)):
            return listing
        instances = partial(_without, rejected, listing.instances)

        async def first() -> Instances:
            async with aclosing(instances()) as kept:
                if not (instance := await anext(kept, None)):
                    raise not_found()
                yield instance

        async with aclosing(first()) as proof:
            await anext(proof)
        return replace(
            listing,
            instances=instances,
            known=instances if listing.all_known else first,
            validator=listing.validator and f"{listing.validator} {sorted(rejected)}",
        )

    async def records(self, records: AsyncGenerator[Record, None]) -> AsyncGenerator[Record, None]:
        """Yield the matches that keep an instance, with the counts of what they keep."""
        study, rejected, sizes = None, set[str](), dict[str, int]()
        async for found in records:
            if (target := target_of(found)).study != study:
                study, rejected = target.study, await self.of(target.study)
                sizes = await self._sizes(study, rejected) if rejected else {}
            if not rejected:
                yield found
            elif target.instance not in rejected and (
                target.series in sizes if target.series else sizes
            ):
                counts = record.attribute(levels.STUDY_SERIES_COUNT, len(sizes))
                counts |= record.attribute(levels.STUDY_INSTANCE_COUNT, sum(sizes.values()))
                counts |= record.attribute(levels.SERIES_INSTANCE_COUNT, sizes.get(target.series))
                yield found | {name: counts[name] for name in counts.keys() & found.keys()}

    async def _sizes(self, study: str, rejected: set[str]) -> dict[str, int]:
        """Return how many instances each series keeps, if it keeps any."""
        sizes = dict[str, int]()
        query = narrowed(Level.INSTANCE, (study,), (), ())
        async with self._search(query) as matches, aclosing(matches.records) as records:
            async for found in records:
                if (target := target_of(found)).instance not in rejected:
                    sizes[target.series] = sizes.get(target.series, 0) + 1
        return sizes


async def _without(rejected: set[str], start: Callable[[], Instances]) -> Instances:
    async with aclosing(start()) as instances:
        async for instance in instances:
            if instance.layout.target.instance not in rejected:
                yield instance
