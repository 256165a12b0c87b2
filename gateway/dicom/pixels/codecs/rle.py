"""Run-length encoding (PS3.5 annex G): a PackBits segment for each byte of each sample."""

import struct
from contextlib import suppress
from itertools import accumulate, pairwise

import imagecodecs
import numpy as np

from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.codecs.stream import Decoded, labelled_ybr
from gateway.dicom.pixels.image import Image

_HEADER = struct.Struct("<16I")


def decode(stream: bytes, image: Image) -> Decoded:
    cell = native.cell_type(image).itemsize
    count, *offsets = _HEADER.unpack_from(stream)
    bounds = [*offsets[:count], len(stream)]
    if count != image.samples * cell or bounds[0] < _HEADER.size or bounds != sorted(bounds):
        raise native.wrong_size()
    octets = np.empty((image.rows * image.columns, image.samples, cell), np.uint8)
    for number, (start, end) in enumerate(pairwise(bounds)):
        sample, byte = divmod(number, cell)
        # The most significant byte comes first.
        octets[:, sample, -1 - byte] = _expand(stream[start:end], image)
    return Decoded(octets.view(f"<u{cell}"), image.bits_allocated, labelled_ybr(image))


def encode(samples: Samples, image: Image) -> bytes:
    octets = samples.view(np.uint8).reshape(image.rows, image.columns, image.samples, -1)
    segments = []
    for sample in range(image.samples):
        for byte in reversed(range(samples.itemsize)):
            # No run may cross the end of a row (G.3.1).
            plane = octets[:, :, sample, byte].copy()
            segment = imagecodecs.packbits_encode(plane, axis=-1, out=plane.size * 2 + 16)
            segments.append(segment + bytes(len(segment) % 2))
    offsets = list(accumulate(map(len, segments[:-1]), initial=_HEADER.size))
    header = _HEADER.pack(len(segments), *offsets, *[0] * (15 - len(offsets)))
    return b"".join((header, *segments))


def _expand(segment: bytes, image: Image) -> Samples:
    """Return a decoded segment, which has one byte for each pixel."""
    pixels = image.rows * image.columns
    # Writers pad a segment before packing it, or after, and not always with a zero.
    for packed in (segment, segment[:-1]):
        with suppress(imagecodecs.PackbitsError):
            plane = np.frombuffer(imagecodecs.packbits_decode(packed, out=pixels + 1), np.uint8)
            if len(plane) >= pixels:
                return plane[:pixels]
            if image.bits_allocated == 1 and len(plane) - image.frame_bytes in (0, 1):
                # Writers differ on whether single bits take a byte each, or stay packed.
                return np.unpackbits(plane, count=pixels, bitorder="little")
    raise native.wrong_size()
