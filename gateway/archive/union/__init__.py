"""An archive that is the union of several others."""

from gateway.archive.union.archive import UnionArchive
from gateway.archive.union.member import Member

__all__ = ["Member", "UnionArchive"]
