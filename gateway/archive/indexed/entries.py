"""The types in which `FolderStorage` describes files to the index.

A path is bytes, since a file name need not be text. It is relative to the root, whose own path is
empty, and its separator is a slash on every system.
"""

from typing import NamedTuple

from gateway.io.source import FileStat

UNKNOWN = FileStat(0, 0, 0)
"""The stamp of a file that could not be examined."""


class Entry(NamedTuple):
    """A file, or a directory that can't be listed. The path of the latter ends with a slash."""

    path: bytes
    stamp: FileStat
    inode: int = 0
    """A number that follows the file when it is moved, or 0 if there is none."""
    problem: str = ""
    """Why it can't be opened, or isn't worth opening."""

    def has_same_content(self, other: "Entry") -> bool:
        """Return whether nothing but the change time differs, as after `chmod` or `ln`."""
        return self.inode == other.inode and self.stamp[:2] == other.stamp[:2]


class Scope(NamedTuple):
    """The file at a path, or the files in the directory at that path."""

    path: bytes
    recursive: bool = True

    @property
    def prefix(self) -> bytes:
        """The prefix of every path below this one."""
        return self.path + b"/" if self.path else b""


EVERYTHING = Scope(b"")


class Span(NamedTuple):
    """Every entry of a scope whose path sorts after `after`, up to `last` or else to the end."""

    scope: Scope
    after: bytes
    last: bytes | None
    entries: list[Entry]


def outermost(scopes: set[Scope]) -> list[Scope]:
    """Return the scopes that no other contains, in the order of their paths."""

    def is_contained(scope: Scope) -> bool:
        if not scope.recursive and Scope(scope.path) in scopes:
            return True
        path = scope.path
        while path:
            path = path.rpartition(b"/")[0]
            if Scope(path) in scopes:
                return True
        return False

    return sorted(scope for scope in scopes if not is_contained(scope))
