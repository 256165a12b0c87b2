"""An archive of files that are read in place from a `Storage`, and found through an index."""

from gateway.archive.files.archive import IndexedArchive
from gateway.archive.files.storage import Storage

__all__ = ["IndexedArchive", "Storage"]
