"""An archive of files that are read in place from a `Storage`, and found through an index."""

from gateway.archive.indexed.archive import IndexedArchive
from gateway.archive.indexed.storage import Storage

__all__ = ["IndexedArchive", "Storage"]
