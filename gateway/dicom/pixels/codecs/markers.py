"""The marker segments of JPEG (ITU-T T.81 annex B) and JPEG-LS (T.87 annex C)."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from gateway.dicom.pixels.codecs.stream import check_shape, cut_short, damaged
from gateway.dicom.pixels.image import Image

SOI, EOI = b"\xff\xd8", b"\xff\xd9"
SOS = 0xDA

# Real streams have dozens. An ICC profile, the longest run, takes at most 255.
_MOST_SEGMENTS = 1024
_MARKER = re.compile(rb"\xff[\xc0-\xfe]")
# Stuffing keeps these pairs out of coded data in both formats. Restart markers lie inside a scan.
_END_OF_SCAN = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")


@dataclass(frozen=True, slots=True)
class Segment:
    """One marker segment. Its `body` lacks the marker and the length."""

    marker: int
    body: bytes
    coded: memoryview
    """The entropy-coded data after a scan header; otherwise empty."""

    @property
    def header(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body


@dataclass(frozen=True, slots=True)
class FrameHeader:
    """The parameters of a Start of Frame segment."""

    marker: int
    precision: int
    sampling: dict[int, tuple[int, int]]
    """The horizontal and vertical sampling factors, by component identifier."""


def segments(stream: bytes) -> Iterator[Segment]:
    """Yield each segment up to the End of Image marker. Raises if that is missing."""
    if not stream.startswith(SOI):
        raise damaged("does not start as JPEG and JPEG-LS do")
    view, position = memoryview(stream), len(SOI)
    for _ in range(_MOST_SEGMENTS):
        if not (found := _MARKER.search(stream, position)):
            raise cut_short()
        position = found.end()
        if found[0] == EOI:
            return
        if found[0] == SOI:  # A SPIFF directory ends with a second SOI marker.
            continue
        start, end = position + 2, position + int.from_bytes(stream[position : position + 2])
        if not start <= end <= len(stream):
            raise cut_short()
        marker, position = found[0][1], end
        if marker == SOS:
            if not (found := _END_OF_SCAN.search(stream, end)):
                raise cut_short()
            position = found.start()
        yield Segment(marker, stream[start:end], view[end:position])
    raise damaged("has too many marker segments")


def frame_header(found: list[Segment], kinds: frozenset[int], image: Image) -> FrameHeader:
    """Return the one frame header, which must be of one of those kinds and fit the attributes."""
    headers = [segment for segment in found if segment.marker in kinds]
    if len(headers) != 1:
        raise damaged("is not coded as its transfer syntax says")
    body = headers[0].body
    precision, rows, columns, count = struct.unpack_from(">BHHB", body)
    check_shape(image, rows, columns, count)
    sampling = {name: divmod(both, 16) for name, both, _ in struct.iter_unpack("BBB", body[6:])}
    if len(sampling) != count or not all(map(all, sampling.values())):
        raise damaged("has a corrupt frame header")
    return FrameHeader(headers[0].marker, precision, sampling)
