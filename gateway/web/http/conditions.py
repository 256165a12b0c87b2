"""Conditional and range requests (RFC 9110 sections 13 and 14)."""

import re
from collections.abc import Mapping

from gateway.payload.body.multipart import multipart
from gateway.payload.body.pieces import Content, length_of
from gateway.payload.body.response import Response
from gateway.payload.body.stream import measure, window
from gateway.web.http.problems import HttpError

_RANGE = re.compile(r"\s*bytes\s*=\s*([0-9]{0,30})\s*-\s*([0-9]{0,30})\s*", re.IGNORECASE)


def is_unchanged(asked: Mapping[str, str], etag: str | None) -> bool:
    """Return whether the answer is 304. Raises 412 if `If-Match` fails."""
    if (wanted := asked.get("If-Match")) and not {"*", etag}.intersection(_tags(wanted)):
        raise HttpError(412, "The resource has changed. Ask without If-Match.")
    if not (held := asked.get("If-None-Match")):
        return False
    return any(tag == "*" or tag.removeprefix("W/") == etag for tag in _tags(held))


def _tags(header: str) -> list[str]:
    return [tag.strip() for tag in header.split(",")]


def byte_range(header: str, length: int) -> range | None:
    """Return the bytes that a Range header asks for. Raises 416 if they lie outside.

    It returns None for a header that may be ignored: another unit, several ranges, or bad syntax.
    """
    found = _RANGE.fullmatch(header)
    if not found or not (found[1] or found[2]):
        return None
    if not found[1]:
        wanted = range(max(length - int(found[2]), 0), length)
    elif found[2] and int(found[2]) < int(found[1]):
        return None
    else:
        wanted = range(int(found[1]), min(int(found[2] or length) + 1, length))
    if not wanted:
        raise HttpError(
            416,
            f"The range lies outside the {length} bytes.",
            {"Content-Range": f"bytes */{length}"},
        )
    return wanted


async def apply_range(
    asked: Mapping[str, str], response: Response, headers: dict[str, str]
) -> None:
    """Cut an answer down to the range that was asked for, if it can be."""
    content: Content = response.only_part.content if response.only_part else response.content
    if asked.get("If-Range", headers.get("ETag")) != headers.get("ETag"):
        return
    if (length := length_of(content) or await measure(content)) is None:
        return
    if not (wanted := byte_range(asked["Range"], length)):
        return
    start, stop = wanted.start, wanted.stop
    content = response.cut(start, stop) if response.cut else [window(content, start, stop)]
    extent = f"bytes {start}-{stop - 1}/{length}"
    response.status = 206
    if part := response.only_part:
        part = part._replace(content=content, headers=f"Content-Range: {extent}\r\n")
        content = multipart(part.media_type, part, response.etag).content
    else:
        headers["Content-Range"] = extent
    response.content = content
