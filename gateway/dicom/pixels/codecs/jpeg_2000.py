"""JPEG 2000 and its high-throughput form (PS3.5 8.2.4 and 8.2.14; ITU-T T.800 annex A)."""

from typing import cast

import imagecodecs
import numpy as np

from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.codecs.boxes import boxes
from gateway.dicom.pixels.codecs.codestream import SIZ, Codestream
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.codecs.stream import (
    Decoded,
    check_shape,
    cut_short,
    damaged,
    labelled_ybr,
)
from gateway.dicom.pixels.image import Image

_JP2 = b"\0\0\0\x0cjP  "
_SYCC = b"\x01\0\0\0\0\0\x12"
_SUBSAMPLED = [[(7, 1, 1), (7, 2, down), (7, 2, down)] for down in (1, 2)]


def decode(stream: bytes, image: Image, halvings: int = 0) -> Decoded:
    """Return a frame's samples, halved in width and height up to `halvings` times."""
    wrapper: dict[bytes, bytes] = {}
    if stream.startswith(_JP2):  # Forbidden by PS3.5 A.4.4, but written all the same.
        stream, wrapper = _unwrap(stream)
    parsed = Codestream.parse(stream)
    grid, components, count = parsed.grid, parsed.components, len(parsed.components)
    check_shape(image, grid.bottom - grid.top, grid.right - grid.left, count)
    depth = components[0][0]
    # Slide scanners subsample YCbCr, under any label. The binding turns just that into RGB.
    subsampled = components in _SUBSAMPLED and grid.left == grid.top == 0
    if not subsampled and any(component != (depth, 1, 1) for component in components):
        raise damaged("has components that differ in size or precision")
    parsed.require_modest_structure()
    transformed = parsed.has_colour_transform
    ybr = count == 3 and not subsampled and _holds_ybr(image, wrapper, transformed=transformed)

    # Only brightness can be averaged: not a palette's indices, nor bits of the wrong sign.
    averages = image.photometric != native.PALETTE and bool(depth >> 7) == image.signed
    reduced = _reduced(parsed, image, halvings) if halvings and averages else None
    samples = _samples(parsed.data) if reduced is None else reduced
    if count == 3 and b"cdef" in wrapper:
        samples = samples[..., _channel_order(wrapper[b"cdef"])]
    lossy = reduced is not None or not parsed.is_reversible
    return Decoded(samples, (depth & 0x7F) + 1, ybr, lossy)


def _samples(codestream: bytes | memoryview) -> Samples:
    # OpenJPEG reads both forms. OpenJPH is faster, but makes up the data that a stream lacks.
    # The stub leaves out memoryview, which saves a copy.
    return imagecodecs.jpeg2k_decode(cast(bytes, codestream), planar=False, numthreads=1)


def _reduced(parsed: Codestream, image: Image, halvings: int) -> Samples | None:
    """Return the samples of a lower resolution, or None if only the full one will do."""
    halvings = min(halvings, parsed.possible_halvings())
    if not halvings or image.bits_stored == 1:
        return None
    samples = _samples(parsed.halved(halvings))
    # The filter overshoots a little. More than that is data above Bits Stored, averaged in.
    least, greatest = native.value_range(image.bits_stored, signed=image.signed)
    margin = (greatest - least) // 2
    fits = least - margin <= int(samples.min()) and int(samples.max()) <= greatest + margin
    return samples if fits else None


def encode(samples: Samples, image: Image) -> bytes:
    stream = imagecodecs.jpeg2k_encode(
        samples,
        codecformat="j2k",
        bitspersample=image.bits_stored,
        planar=False,
        reversible=True,
        mct=image.photometric == "YBR_RCT",
        numthreads=1,
    )
    return bytes(stream)


def encode_high_throughput(samples: Samples, image: Image) -> bytes:
    # The binding takes precision from the array's type. But precision only sets the level shift
    # of unsigned samples (T.800 G.1), so shift them here and then state the true one.
    centred = samples if image.signed else samples - (1 << (image.bits_stored - 1))
    stream = bytearray(
        imagecodecs.htj2k_encode(
            centred.view(f"<i{samples.itemsize}"),
            rgb=image.photometric == "YBR_RCT",
            planar=False,
            reversible=True,
        )
    )
    for component in range(image.samples):
        stream[SIZ.size + 3 * component] = image.signed << 7 | image.bits_stored - 1
    return bytes(stream)


def _unwrap(file: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """Return a JP2 file's codestream and header boxes, lest OpenJPEG apply its ICC profile."""
    header: dict[bytes, bytes] = {}
    for kind, content in boxes(file):
        if kind == b"jp2h":
            header = dict(boxes(content))
        elif kind == b"jp2c":
            return content, header
    raise cut_short()


def _channel_order(definitions: bytes) -> Samples:
    """Return the component that holds each colour (T.800 I.5.3.6)."""
    channels, _, colours = np.frombuffer(definitions, ">u2", offset=2).reshape(-1, 3).T
    if sorted(channels) != [0, 1, 2] or sorted(colours) != [1, 2, 3]:
        raise damaged("has channels that are not three colours")
    order: Samples = channels[colours.argsort()]
    return order


def _holds_ybr(image: Image, wrapper: dict[bytes, bytes], *, transformed: bool) -> bool:
    """Return whether samples are YBR once the stream's own component transform is undone."""
    if not transformed and wrapper.get(b"colr") == _SYCC:
        return True
    # Either the label is stale or the samples were converted twice, and nothing says which.
    if labelled_ybr(image) if transformed else image.photometric == "YBR_ICT":
        raise damaged("has a colour transform at odds with its label, so its colours are unknown")
    return labelled_ybr(image)
