"""An archive that is a tree of files, read in place."""

from gateway.archive.files.folder.archive import FolderArchive

__all__ = ["FolderArchive"]
