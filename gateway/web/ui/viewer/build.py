"""A built OHIF on disk, and the edits that let it run below any path and read a 206.

The published build expects to own the root of its site. The edits are made as a file is sent, and
none of them names a path, so one copy in a browser's or proxy's cache suits every address.
"""

import asyncio
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from blake3 import blake3

from gateway.config.viewer import Viewer, install_folder
from gateway.errors import SetupError
from gateway.io.source import CHUNK, FileSource, FileStat, disk_fault
from gateway.payload.body.pieces import Content, Piece, Span

_TEXT_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".mjs": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".svg": "image/svg+xml",
    ".wasm": "application/wasm",
}
_PACKED_TYPES = {
    ".gif": "image/gif",
    ".ico": "image/x-icon",
    ".jpg": "image/jpeg",
    ".png": "image/png",
    ".woff": "font/woff",
    ".woff2": "font/woff2",
}
# No HTML is among the types, which also keeps back silent-refresh.html.
_TYPES = _TEXT_TYPES | _PACKED_TYPES
# The first is generated, and the others load scripts from other hosts.
_WITHHELD = frozenset({"app-config.js", "google.js", "init-service-worker.js", "sw.js"})
_EDITS = {
    ".js": {
        # A worker has no PUBLIC_URL, and lies in the build's top folder.
        b'__webpack_require__.p = "/"': (
            b'__webpack_require__.p = self.PUBLIC_URL || new URL(".", self.location).pathname'
        ),
        b"browserImportFunction('/": b"browserImportFunction(self.PUBLIC_URL + '",
        # Its DICOMweb client takes 206 for a failure, and would drop a series that lacks one file.
        b"if (request.status === 200) {": b"if ([200, 206].includes(request.status)) {",
    },
    ".css": {b"url(/": b"url(./"},
}


class _Edit(NamedTuple):
    offset: int
    old: bytes
    new: bytes


class Asset(NamedTuple):
    """One state of one of the build's files, and the edits that it needs."""

    path: Path
    stat: FileStat
    edits: tuple[_Edit, ...]
    etag: str
    """A digest of its bytes and its edits, so replicas agree on it."""

    @property
    def media_type(self) -> str:
        return _TYPES[self.path.suffix]

    @property
    def compressible(self) -> bool:
        return self.path.suffix in _TEXT_TYPES

    def content(self, source: FileSource) -> Content:
        """Return the plan of its edited bytes."""
        pieces: list[Piece] = []
        start = 0
        for offset, old, new in self.edits:
            pieces += Span(source, start, offset - start), new
            start = offset + len(old)
        return [*pieces, Span(source, start, self.stat.size - start)]


class Build:
    """The files of one built OHIF, which are only ever read.

    A name is looked up among the files that the folder held at the start, and is never joined to a
    path, so no request can reach another file. Each file is scanned when it is first asked for,
    and again if it changes.
    """

    def __init__(self, index: str, paths: Mapping[str, Path]) -> None:
        self.index = index
        """The text of its index.html."""
        self._paths = paths
        self._assets: dict[str, Asset] = {}
        self._scanning = asyncio.Lock()  # Browsers that come together share one scan.

    @classmethod
    def find(cls, settings: Viewer) -> Self | None:
        """Return the build that the settings name, or None if there is none. This blocks."""
        folder = settings.folder or install_folder()
        if not (settings.enabled and folder and (settings.folder or os.path.isdir(folder))):
            return None
        try:
            index = (folder / "index.html").read_text("utf-8", errors="replace")
            return cls(index, dict(_servable_files(folder.resolve())))
        except OSError as error:
            raise SetupError(
                f"The viewer in {folder} can't be read: {error.strerror}. viewer.folder must name "
                "the folder that holds OHIF's index.html. `dicomweb-gateway viewer install` "
                "installs one that needs no setting."
            ) from None

    async def asset(self, name: str) -> Asset | None:
        """Return the file that has this name below `/ohif/`, if there is one to serve."""
        if not (path := self._paths.get(name)):
            return None
        try:
            stat = FileStat.of(await asyncio.to_thread(os.lstat, path))
            async with self._scanning:
                if name not in self._assets or self._assets[name].stat != stat:
                    self._assets[name] = await asyncio.to_thread(_scan, path)
        except OSError as error:
            raise disk_fault(error) from None
        return self._assets[name]


def _servable_files(root: Path) -> Iterator[tuple[str, Path]]:
    """Yield the name and real path of each file of a known type that lies within the folder."""
    for folder, _, names in os.walk(root):
        for path in (Path(folder, name) for name in names):
            name, real = path.relative_to(root).as_posix(), path.resolve()
            hidden = name in _WITHHELD or "/." in f"/{name}"
            is_own = real.is_relative_to(root) and real.is_file()
            if is_own and real.suffix in _TYPES and not hidden:
                yield name, real


def _scan(path: Path) -> Asset:
    """Read a file once, a chunk at a time, to hash it and to find the places to edit."""
    replacements = _EDITS.get(path.suffix, {})
    overlap = max(map(len, replacements), default=0)
    digest, window = blake3(), b""
    edits: set[_Edit] = set()
    with path.open("rb") as file:
        stat = FileStat.of(os.fstat(file.fileno()))
        while chunk := file.read(CHUNK):
            digest.update(chunk)
            window = window[len(window) - overlap :] + chunk
            start = file.tell() - len(window)
            for old, new in replacements.items():
                found = re.finditer(re.escape(old), window)
                edits.update(_Edit(start + match.start(), old, new) for match in found)
    ordered = tuple(sorted(edits))
    return Asset(path, stat, ordered, digest.update(repr(ordered).encode()).hexdigest(16))
