"""JPEG 2000 and its high-throughput form (PS3.5 8.2.4 and 8.2.14; ITU-T T.800 annex A)."""

import struct
from collections import Counter
from math import ceil

import imagecodecs
import numpy as np

from gateway.dicom.codecs.boxes import boxes
from gateway.dicom.codecs.native import Samples
from gateway.dicom.codecs.stream import Decoded, check_shape, cut_short, damaged, labelled_ybr
from gateway.dicom.image import Image

_SOC_SIZ, _COD, _SOT, _EOC = b"\xff\x4f\xff\x51", b"\xff\x52", b"\xff\x90", b"\xff\xd9"
_JP2 = b"\0\0\0\x0cjP  "
_SYCC = b"\x01\0\0\0\0\0\x12"
_SUBSAMPLED = [[(7, 1, 1), (7, 2, down), (7, 2, down)] for down in (1, 2)]
_SIZ = struct.Struct(">8x8IH")
_TILE_PART = struct.Struct(">4xHIxB")


def decode(stream: bytes, image: Image) -> Decoded:
    wrapper: dict[bytes, bytes] = {}
    if stream.startswith(_JP2):  # Forbidden by PS3.5 A.4.4, but written all the same.
        stream, wrapper = _unwrap(stream)
    if not stream.startswith(_SOC_SIZ):
        raise damaged("does not start as JPEG 2000 does")

    right, bottom, left, top, width, height, tile_left, tile_top, count = _SIZ.unpack_from(stream)
    check_shape(image, bottom - top, right - left, count)
    components = list(struct.iter_unpack("BBB", stream[_SIZ.size : _SIZ.size + 3 * count]))
    depth = components[0][0]
    # Slide scanners subsample YCbCr, under any label. The binding turns just that into RGB.
    subsampled = components in _SUBSAMPLED and left == top == 0
    if not subsampled and any(component != (depth, 1, 1) for component in components):
        raise damaged("has components that differ in size or precision")

    style, position = _main_header(stream)
    tiles = ceil((right - tile_left) / width) * ceil((bottom - tile_top) / height)
    end = _end_of_tiles(stream, position, tiles)
    transformed, reversible = style[4], style[9]
    ybr = (
        count == 3 and not subsampled and _holds_ybr(image, wrapper, transformed=bool(transformed))
    )

    # OpenJPEG reads both forms. OpenJPH is faster, but makes up the data that a stream lacks.
    samples = imagecodecs.jpeg2k_decode(stream[:end], planar=False, numthreads=1)
    if count == 3 and b"cdef" in wrapper:
        samples = samples[..., _channel_order(wrapper[b"cdef"])]
    return Decoded(samples, (depth & 0x7F) + 1, ybr, lossy=not reversible)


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
        stream[_SIZ.size + 3 * component] = image.signed << 7 | image.bits_stored - 1
    return bytes(stream)


def _unwrap(file: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """A JP2 file's codestream and header boxes. OpenJPEG would apply the file's ICC profile."""
    header: dict[bytes, bytes] = {}
    for kind, content in boxes(file):
        if kind == b"jp2h":
            header = dict(boxes(content))
        elif kind == b"jp2c":
            return content, header
    raise cut_short()


def _channel_order(definitions: bytes) -> Samples:
    """Which component holds each colour (T.800 I.5.3.6)."""
    channels, _, colours = np.frombuffer(definitions, ">u2", offset=2).reshape(-1, 3).T
    if sorted(channels) != [0, 1, 2] or sorted(colours) != [1, 2, 3]:
        raise damaged("has channels that are not three colours")
    order: Samples = channels[colours.argsort()]
    return order


def _holds_ybr(image: Image, wrapper: dict[bytes, bytes], *, transformed: bool) -> bool:
    """Whether samples are YBR once the stream's own component transform is undone."""
    if not transformed and wrapper.get(b"colr") == _SYCC:
        return True
    # Either the label is stale or the samples were converted twice, and nothing says which.
    if labelled_ybr(image) if transformed else image.photometric == "YBR_ICT":
        raise damaged("has a colour transform at odds with its label, so its colours are unknown")
    return labelled_ybr(image)


def _main_header(stream: bytes) -> tuple[bytes, int]:
    """The default coding style's parameters, and where the first tile-part starts."""
    style, position = b"", 2
    while (marker := stream[position : position + 2]) != _SOT:
        if not marker.startswith(b"\xff"):
            raise cut_short()
        end = position + 2 + int.from_bytes(stream[position + 2 : position + 4])
        if marker == _COD:
            style = stream[position + 4 : end]
        position = end
    return style, position


def _end_of_tiles(stream: bytes, position: int, tiles: int) -> int:
    """Where the codestream ends. OpenJPEG leaves a missing tile blank, so count them here."""
    seen: Counter[int] = Counter()
    due: dict[int, int] = {}
    while stream.startswith(_SOT, position):
        tile, length, parts = _TILE_PART.unpack_from(stream, position)
        seen[tile] += 1
        due[tile] = max(parts, due.get(tile, 0))
        # A length of 0 reaches to the end of the codestream.
        position = position + length if length else stream.rfind(_EOC, position)
    whole = len(seen) == tiles and all(tile < tiles and seen[tile] >= due[tile] for tile in seen)
    if not whole or not stream.startswith(_EOC, position):
        raise cut_short()
    return position + len(_EOC)
