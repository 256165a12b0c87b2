"""The patients whose data is in a study or series, for the audit trail."""

from collections.abc import Hashable
from contextlib import aclosing
from dataclasses import replace

from cachetools import LRUCache

from gateway.archive.contract import Instances, Listing
from gateway.dicom.describe.layout import Target
from gateway.io.pacing import checkpoint

_REMEMBERED_IDS = 4096


class ListingPatients:
    """The finder of a listing's Patient IDs, with those of the listings that it saw lately.

    A 304, a range or a cached body reads few instances or none, and a study may hold more than one
    patient. So the IDs come from a pass of their own, and are kept while the listing is unchanged.
    """

    def __init__(self) -> None:
        self._recent: LRUCache[Hashable, frozenset[str]] = LRUCache(_REMEMBERED_IDS, len)

    async def note(self, target: Target, listing: Listing, patients: set[str]) -> Listing:
        """Add a listing's IDs to `patients`, and return the listing to answer from.

        The ID of an instance that isn't known ahead is added before the answer gets that instance.
        """
        patients.update(await self._known(target, listing))
        if listing.all_known:
            return listing

        async def noted() -> Instances:
            async with aclosing(listing.instances()) as instances:
                async for instance in instances:
                    patients.add(instance.patient_id)
                    yield instance

        return replace(listing, instances=noted)

    async def _known(self, target: Target, listing: Listing) -> frozenset[str]:
        key = target, listing.validator, listing.state
        if remembered := self._recent.get(key):
            return remembered
        found = set[str]()
        async with aclosing(listing.known()) as instances:
            async for instance in instances:
                await checkpoint()
                found.add(instance.patient_id)
        ids = frozenset(found)
        if listing.validator and listing.all_known and 0 < len(ids) <= _REMEMBERED_IDS:
            self._recent[key] = ids
        return ids
