"""An archive that is a tree of files, read in place."""

from gateway.archive.indexed.archive import FolderArchive

__all__ = ["FolderArchive"]
