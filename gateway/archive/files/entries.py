"""The types in which a `Storage` describes files to the index.

A path is bytes, since a file name need not be text. It is relative to the root, whose own path is
empty, and its separator is a slash on every system.
"""

from typing import NamedTuple

from gateway.io.source import FileStat

UNKNOWN_STAT = FileStat(0, 0, 0)
"""The stat of a file that could not be examined."""

BEING_WRITTEN = "It was being written. It will be read again."
"""Why a file is skipped that changed while it was read."""


class FileEntry(NamedTuple):
    """A file, or a directory that can't be listed. The path of the latter ends with a slash."""

    path: bytes
    stat: FileStat
    inode: int = 0
    """A number that follows the file when it is moved, or 0 if there is none."""
    skip_reason: str = ""
    """Why it can't be opened, or isn't worth opening."""
    etag: str = ""
    """The token by which a bucket is asked for these very bytes. A folder has none."""

    def has_same_content(self, other: "FileEntry") -> bool:
        """Return whether nothing but the change time differs, as after `chmod` or `ln`."""
        return self.inode == other.inode and self.stat[:2] == other.stat[:2]


class ScanPath(NamedTuple):
    """The file at a path, or the files in the directory at that path."""

    path: bytes
    recursive: bool = True

    @property
    def prefix(self) -> bytes:
        """The prefix of every path below this one."""
        return self.path + b"/" if self.path else b""

    @property
    def end(self) -> bytes:
        """The first path that sorts after all those below this one."""
        return self.path + b"0" if self.path else b"\xff" * 256  # "0" follows the slash.


ROOT = ScanPath(b"")


class ScanPage(NamedTuple):
    """Every entry of a scan path that sorts after `after`, up to `last` or else to the end."""

    scan_path: ScanPath
    after: bytes
    last: bytes | None
    entries: list[FileEntry]


def outermost(scan_paths: set[ScanPath]) -> list[ScanPath]:
    """Return the scan paths that no other contains, in the order of their paths."""

    def is_contained(scan_path: ScanPath) -> bool:
        if not scan_path.recursive and ScanPath(scan_path.path) in scan_paths:
            return True
        path = scan_path.path
        while path:
            path = path.rpartition(b"/")[0]
            if ScanPath(path) in scan_paths:
                return True
        return False

    return sorted(scan_path for scan_path in scan_paths if not is_contained(scan_path))
