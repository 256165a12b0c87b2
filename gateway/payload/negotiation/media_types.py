"""Media types, and the headers that name them (RFC 9110 8.3, 12.5).

The types of rendered pictures are in `gateway.dicom.pixels.render.picture`.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gateway.dicom.syntaxes import SYNTAXES

DICOM = "application/dicom"
JSON = "application/dicom+json"
XML = "application/dicom+xml"
PLAIN_JSON = "application/json"
OCTETS = "application/octet-stream"
PDF = "application/pdf"
CDA = "text/xml"
HTML = "text/html"
TEXT = "text/plain"
ZIP = "application/zip"
MULTIPART = "multipart/related"
WADL = "application/vnd.sun.wadl+xml"

DEFAULT_SYNTAX = {s.media_type: s.uid for s in reversed(SYNTAXES.values()) if s.media_type}
COMPRESSED = tuple(dict.fromkeys(s.media_type for s in SYNTAXES.values() if s.media_type))
VIDEO = tuple(name for name in COMPRESSED if name.startswith("video/"))

_FORMER_NAMES = {
    "image/dicom+jpeg": "image/jpeg",
    "image/dicom+rle": "image/dicom-rle",
    "image/x-dicom-rle": "image/dicom-rle",
    "image/dicom+jpeg-ls": "image/jls",
    "image/x-jls": "image/jls",
    "image/dicom+jp2": "image/jp2",
    "image/dicom+jpx": "image/jpx",
    "video/mpeg2": "video/mpeg",
    "octet/stream": OCTETS,
    "*": "*/*",
}
_QUOTED = r'"(?:[^"\\]|\\.)*+"?'
_ENTRIES = re.compile(rf'(?:{_QUOTED}|[^",])++')
_FIELDS = re.compile(rf'(?:{_QUOTED}|[^";])++')


class Entry(NamedTuple):
    """One entry of a header such as Accept. Its name and parameter names are in lower case."""

    name: str
    parameters: dict[str, str]

    @property
    def quality(self) -> float | None:
        """The entry's `q` parameter, or None if that is malformed."""
        text = self.parameters.get("q", "1")
        return float(text) if re.fullmatch(r"0?\.[0-9]+|0\.?|1(\.0*)?", text) else None


def canonical(name: str) -> str:
    name = name.strip().lower()
    # Python's dicomweb-client writes a wildcard subtype as nothing.
    return f"{name}*" if name.endswith("/") else _FORMER_NAMES.get(name, name)


def parse(text: str) -> Entry:
    """Return a media type and its parameters. Quotes are optional, since clients omit them."""
    name, *fields = _FIELDS.findall(text) or [""]
    pairs = (field.partition("=") for field in fields)
    parameters = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
    return Entry(canonical(name), parameters)


def parse_list(header: str) -> Iterator[Entry]:
    return map(parse, _ENTRIES.findall(header))


def labelled(media_type: str, syntax: str) -> str:
    """Return a media type with its `transfer-syntax` parameter.

    The UID is not quoted, since JavaScript clients take the quotes for part of it.
    """
    return f"{media_type}; transfer-syntax={syntax}"
