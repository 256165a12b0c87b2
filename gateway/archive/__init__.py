"""Where instances come from. Everything above this package sees only `Archive`."""

from gateway.archive.contract import (
    Archive,
    Health,
    Listing,
    Matches,
    SortOrder,
    StoreStatus,
    not_found,
)
from gateway.archive.instance import Instance

__all__ = [
    "Archive",
    "Health",
    "Instance",
    "Listing",
    "Matches",
    "SortOrder",
    "StoreStatus",
    "not_found",
]
