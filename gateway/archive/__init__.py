"""Where instances come from. Everything above this package sees only `Archive`."""

from gateway.archive.contract import (
    Archive,
    Index,
    Listing,
    Matches,
    SortOrder,
    StoreStatus,
    not_found,
)
from gateway.archive.health import Health, after_first_scan
from gateway.archive.instance import Instance

__all__ = [
    "Archive",
    "Health",
    "Index",
    "Instance",
    "Listing",
    "Matches",
    "SortOrder",
    "StoreStatus",
    "after_first_scan",
    "not_found",
]
