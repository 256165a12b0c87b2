"""Huffman-coded JPEG: baseline, extended, progressive and lossless (PS3.5 8.2.1)."""

import re
from dataclasses import replace
from math import ceil

import imagecodecs
from zlib_ng import zlib_ng

from gateway.dicom.pixels.codecs import markers
from gateway.dicom.pixels.codecs.markers import EOI, SOI, SOS, FrameHeader, Segment
from gateway.dicom.pixels.codecs.stream import Decoded, cut_short, labelled_ybr
from gateway.dicom.pixels.image import Image

_BASELINE, _EXTENDED, _PROGRESSIVE, _LOSSLESS = 0xC0, 0xC1, 0xC2, 0xC3
_FRAMES = frozenset({_BASELINE, _EXTENDED, _PROGRESSIVE, _LOSSLESS})
_DRI, _JFIF, _ADOBE = 0xDD, 0xE0, 0xEE
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_FILLER = b"\xb6\x5d\x93\x2e" * 4


def decode(stream: bytes, image: Image) -> Decoded:
    found = list(markers.segments(stream))
    frame = markers.frame_header(found, _FRAMES, image)
    found = [_mend_scan(s, frame) if s.marker == SOS else s for s in found]
    _check_scans(found, frame, image)

    ybr = image.samples == 3 and _holds_ybr(found, frame, image)
    lossy = frame.marker != _LOSSLESS
    convert = ybr and lossy and image.photometric != "YBR_FULL"
    # Naming both colour spaces stops libjpeg from guessing. From RGB to RGB changes nothing.
    target = "RGB" if image.samples == 3 else "GRAYSCALE"
    source = "YCBCR" if convert else target

    # libjpeg makes up whatever a scan lacks, and only warns, which its binding doesn't pass on.
    # A whole scan is never read past its end, so filler there alters only a short one's pixels.
    samples = imagecodecs.jpeg8_decode(_join(found), colorspace=source, outcolorspace=target)
    checksum = zlib_ng.crc32(samples.data)
    filled = _join([_fill(segment) for segment in found])
    samples = imagecodecs.jpeg8_decode(filled, colorspace=source, outcolorspace=target, out=samples)
    if zlib_ng.crc32(samples.data) != checksum:
        raise cut_short()

    # Most JPEG has 8 or 12 bits whatever the data, so its precision doesn't place a sign bit.
    precision = max(frame.precision, image.bits_stored) if image.signed else frame.precision
    return Decoded(samples, precision, ybr and not convert, lossy)


def _holds_ybr(found: list[Segment], frame: FrameHeader, image: Image) -> bool:
    """Return whether the samples are YBR. The stream overrides the label, which is often wrong."""
    if bytes(frame.sampling) in (b"RGB", b"rgb"):
        return False
    if frame.marker == _LOSSLESS:
        # A colour transform would lose bits, so a JFIF marker here is only an encoder's habit.
        return labelled_ybr(image)
    for segment in found:
        if segment.marker == _ADOBE and segment.body.startswith(b"Adobe") and segment.body[11:]:
            return segment.body[11] != 0
    jfif = any(s.marker == _JFIF and s.body.startswith(b"JFIF\0") for s in found)
    subsampled = len(set(frame.sampling.values())) > 1
    return jfif or subsampled or labelled_ybr(image)


def _mend_scan(scan: Segment, frame: FrameHeader) -> Segment:
    """Set the parameters that the process fixes (T.81 Table B.3), which some writers get wrong."""
    if frame.marker == _PROGRESSIVE:
        return scan
    predictor, _, transform = scan.body[-3:]
    fixed = (predictor, 0, transform & 0x0F) if frame.marker == _LOSSLESS else (0, 63, 0)
    return replace(scan, body=scan.body[:-3] + bytes(fixed))


def _check_scans(found: list[Segment], frame: FrameHeader, image: Image) -> None:
    """Refuse a stream that lacks a whole scan or restart interval."""
    lossless = frame.marker == _LOSSLESS
    missing = {name: set(range(1 if lossless else 64)) for name in frame.sampling}
    interval = 0
    for segment in found:
        if segment.marker == _DRI:
            interval = int.from_bytes(segment.body)
        elif segment.marker == SOS:
            names = segment.body[1:-3:2]
            first, last, approximation = (0, 0, 0) if lossless else segment.body[-3:]
            if approximation & 0x0F == 0:
                for name in names:
                    missing[name] -= set(range(first, last + 1))
            due = ceil(_coded_units(names, frame, image) / interval) - 1 if interval else 0
            restarts = [marker[0][1] & 7 for marker in _RESTART.finditer(segment.coded)]
            # Some writers end the last interval with a marker too.
            if len(restarts) - due not in (0, 1) or any(n % 8 != m for n, m in enumerate(restarts)):
                raise cut_short()
    if any(missing.values()):
        raise cut_short()


def _coded_units(names: bytes, frame: FrameHeader, image: Image) -> int:
    """Return the number of minimum coded units in a scan of these components (T.81 A.2)."""
    side = 1 if frame.marker == _LOSSLESS else 8
    widest, tallest = map(max, zip(*frame.sampling.values(), strict=True))
    across, down = frame.sampling[names[0]] if len(names) == 1 else (1, 1)
    per_row = ceil(image.columns * across / (widest * side))
    return int(per_row * ceil(image.rows * down / (tallest * side)))


def _fill(segment: Segment) -> Segment:
    """Put filler after each run of coded data, in place of any FF bytes that pad it."""
    if segment.marker != SOS:
        return segment
    runs = [run.rstrip(b"\xff") + _FILLER for run in _RESTART.split(segment.coded.tobytes())]
    marked = (bytes((0xFF, 0xD0 + n % 8)) + run for n, run in enumerate(runs[1:]))
    return replace(segment, coded=memoryview(b"".join((runs[0], *marked))))


def _join(found: list[Segment]) -> bytes:
    return b"".join((SOI, *(piece for s in found for piece in (s.header, s.coded)), EOI))
