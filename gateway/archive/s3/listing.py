"""Listings of a bucket, as the entries of the index. A path is a key without the prefix."""

import asyncio
from bisect import bisect_right
from collections.abc import AsyncIterator, Iterable
from hashlib import blake2b
from os.path import commonprefix
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from gateway.archive.indexed.entries import FileEntry
from gateway.archive.s3.client import Request, S3Client
from gateway.errors import Unavailable
from gateway.io.source import FileStat

PROBE_PREFIX = b".dicomweb-gateway-probe-"
"""The start of the paths with which the gateway tests a server. They are never indexed."""
PAGE = 1000

_AT_ONCE = 16
_ARCHIVED = frozenset({"GLACIER", "DEEP_ARCHIVE"})
_UNUSABLE = "The bucket's server {}, so it can't be indexed. Check s3.endpoint."


class Page(NamedTuple):
    """One answer of ListObjectsV2."""

    entries: list[FileEntry]
    last: bytes | None
    """The last path that the server listed, even one that is no entry, or None if it had none."""
    token: str | None
    """What continues the listing, or None at its end."""


class Lister:
    """The reader of one bucket's listings. A listing is whole and in order, or it raises."""

    def __init__(self, client: S3Client) -> None:
        self._client = client
        self.prefix = client.settings.prefix.encode()

    async def page(self, start: bytes, size: int, **position: str) -> Page:
        """Return the first of the objects whose paths begin with `start`."""
        prefix = _text(self.prefix + start)
        query = {"list-type": "2", "encoding-type": "url", "prefix": prefix, "max-keys": str(size)}
        query |= {name.replace("_", "-"): value for name, value in position.items() if value}
        answer = await self._client.call(Request("ListObjectsV2", query=query))
        token = answer.get("NextContinuationToken") if answer.get("IsTruncated") else None
        # An empty page from a proxy, say, must not be taken for an empty bucket.
        if "IsTruncated" not in answer or (answer["IsTruncated"] and not token):
            raise Unavailable(_UNUSABLE.format("doesn't list objects as S3 does"))
        is_encoded = answer.get("EncodingType") == "url"
        listed = {_key(each, is_encoded): each for each in answer.get("Contents", ())}
        if not all(key.startswith(prefix.encode()) for key in listed):
            raise Unavailable(_UNUSABLE.format("lists objects outside the prefix"))
        paths = {key.removeprefix(self.prefix): listed[key] for key in sorted(listed)}
        entries = [_entry(path, each) for path, each in paths.items() if _is_file(path, each)]
        return Page(entries, max(paths, default=None), token)

    async def walk(self, start: bytes) -> AsyncIterator[list[FileEntry]]:
        """Yield every object whose path begins with `start`, in order, a page at a time."""
        token, last = "", None
        while True:
            page = await self.page(start, PAGE, continuation_token=token)
            goes_back = last is not None and page.entries and page.entries[0].path <= last
            if goes_back or page.token == token:
                raise Unavailable(_UNUSABLE.format("doesn't list objects in the order of keys"))
            yield page.entries
            if not page.token:
                return
            token, last = page.token, last if page.last is None else page.last

    async def find(self, path: bytes) -> list[FileEntry]:
        """Return the object at a path, if there is one.

        Unlike HEAD, a listing tells an absent object from a forbidden one.
        """
        page = await self.page(path, 1)
        while page.last is None and page.token:  # A page may be empty before the end.
            page = await self.page(path, 1, continuation_token=page.token)
        return [entry for entry in page.entries if entry.path == path]

    async def lookup(self, paths: Iterable[bytes]) -> dict[bytes, FileEntry]:
        """Return the objects at some paths. Neighbours, as in a series, share a request."""
        rest, found = sorted(wanted := set(paths)), []
        while len(rest) > 1:
            size, before = min(2 * len(rest) + _AT_ONCE, PAGE), (self.prefix + rest[0])[:-1]
            shared = commonprefix(rest) or b""  # noqa: RUF071 (a prefix of keys, not a folder)
            page = await self.page(shared, size, start_after=_text(before))
            found += page.entries
            covered = bisect_right(rest, page.last or b"") if page.token else len(rest)
            rest = rest[covered:]
            if covered < _AT_ONCE:
                break  # They lie far apart.
        for start in range(0, len(rest), _AT_ONCE):
            for entries in await asyncio.gather(*map(self.find, rest[start : start + _AT_ONCE])):
                found += entries
        return {entry.path: entry for entry in found if entry.path in wanted}


def bare_etag(etag: str) -> str:
    """Return an ETag without the quotes, which some servers leave out of listings."""
    return etag.removeprefix("W/").strip('"')


def _text(start: bytes) -> str:
    """Return the start of a key as text. A character that is cut in two is left out."""
    return start.decode(errors="ignore")


def _key(listed: dict[str, Any], is_encoded: bool) -> bytes:
    key: str = listed.get("Key", "")
    return unquote_to_bytes(key.replace("+", " ")) if is_encoded else key.encode()


def _is_file(path: bytes, listed: dict[str, Any]) -> bool:
    """Return whether an object is neither our own probe nor the marker of a folder."""
    is_marker = not listed.get("Size") and (not path or path.endswith(b"/"))
    return not (is_marker or path.startswith(PROBE_PREFIX))


def _entry(path: bytes, listed: dict[str, Any]) -> FileEntry:
    etag = bare_etag(listed.get("ETag", ""))
    if not (etag and etag.isascii() and etag.isprintable() and "Size" in listed):
        raise Unavailable(_UNUSABLE.format("lists an object without its size or ETag"))
    # The ETag takes the place of the time of modification, and so goes into the version.
    modified = int.from_bytes(blake2b(etag.encode(), digest_size=8).digest()) >> 1
    # A move to or from an archive class keeps the bytes, but the object must be tried again.
    stat = FileStat(listed["Size"], modified, int(listed.get("StorageClass") in _ARCHIVED))
    return FileEntry(path, stat, etag=etag)
