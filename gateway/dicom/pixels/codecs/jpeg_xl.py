"""JPEG XL, and JPEG that was recompressed as it (PS3.5 8.2.15; ISO/IEC 18181-1)."""

import imagecodecs
import numpy as np

from gateway.dicom.pixels.codecs import jpeg
from gateway.dicom.pixels.codecs.boxes import boxes
from gateway.dicom.pixels.codecs.stream import Decoded, check_shape, damaged
from gateway.dicom.pixels.image import Image

_CODESTREAM, _CONTAINER = b"\xff\x0a", b"\0\0\0\x0cJXL "
_HEADER_BYTES = 64
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


class _Bits:
    """Reads header fields, least significant bit first."""

    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        self._rest, value = divmod(self._rest, 1 << count)
        return value


def decode(stream: bytes, image: Image) -> Decoded:
    start, recompressed = _inspect(stream)
    if not start.startswith(_CODESTREAM):
        raise damaged("does not start as JPEG XL does")
    header = _Bits(start[len(_CODESTREAM) :])
    rows, columns = _size(header)
    check_shape(image, rows, columns, image.samples)
    precision = _precision(header)
    if recompressed:
        # The original gives the very pixels that it gave before, and says what its colours are.
        return jpeg.decode(bytes(imagecodecs.jpegxl_decode_jpeg(stream, numthreads=1)), image)
    if image.photometric == "YBR_FULL":
        raise damaged("is JPEG XL labelled YBR_FULL, so its colours are unknown")
    # Given an array, the binding refuses a stream with other channels.
    shape = (rows, columns) if image.samples == 1 else (rows, columns, image.samples)
    out = np.empty(shape, np.uint8 if precision <= 8 else np.uint16)
    samples = imagecodecs.jpegxl_decode(stream, keeporientation=True, numthreads=1, out=out)
    return Decoded(samples, precision, ybr=False)


def _inspect(stream: bytes) -> tuple[bytes, bool]:
    """Return the start of the codestream, and whether a JPEG can be rebuilt from the file."""
    if not stream.startswith(_CONTAINER):
        return stream[:_HEADER_BYTES], False
    start, recompressed = b"", False
    for kind, content in boxes(stream):
        recompressed |= kind == b"jbrd"
        if kind in (b"jxlc", b"jxlp"):
            index_bytes = 4 if kind == b"jxlp" else 0
            start += content[index_bytes : index_bytes + _HEADER_BYTES - len(start)]
    return start, recompressed


def _size(header: _Bits) -> tuple[int, int]:
    """Read a SizeHeader as rows and columns."""
    in_eighths = header.take(1)

    def side() -> int:
        if in_eighths:
            return (header.take(5) + 1) * 8
        return header.take((9, 13, 18, 30)[header.take(2)]) + 1

    rows = side()
    if ratio := header.take(3):
        across, down = _RATIOS[ratio - 1]
        return rows, rows * across // down
    return rows, side()


def _precision(header: _Bits) -> int:
    """Read ImageMetadata as far as its bit depth."""
    all_default = header.take(1)
    if all_default:
        return 8
    if header.take(1):  # Extra fields: orientation, intrinsic size, preview and animation.
        header.take(3)
        if header.take(1):
            _size(header)
        if header.take(2):
            raise damaged("holds a preview or an animation, not one picture")
    if header.take(1):
        raise damaged("holds floating point samples")
    choice = header.take(2)
    return (8, 10, 12)[choice] if choice < 3 else header.take(6) + 1
