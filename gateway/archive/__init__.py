"""Where instances come from. Everything above this package sees only `Archive`."""

from gateway.archive.instance import Instance
from gateway.archive.protocol import Archive, Health, Listing, Matches, Receipt, absence

__all__ = ["Archive", "Health", "Instance", "Listing", "Matches", "Receipt", "absence"]
