"""The most memory that a codec takes for one frame, from peaks measured on noise."""

from gateway import limits
from gateway.dicom import syntaxes
from gateway.dicom.pixels.image import Image
from gateway.dicom.syntaxes import Codec

_CODEC_STATE = 256 * limits.KIB
# What a decoder keeps for each sample beside its output: coefficients, or floating point planes.
_BYTES_PER_SAMPLE = {Codec.JPEG: 2, Codec.JPEG_2000: 4, Codec.HTJ2K: 4, Codec.JPEG_XL: 8}


def memory_to_decode(stream_bytes: int, syntax: str, image: Image) -> int:
    """Return the peak of `decode`, with its bit stream and its result."""
    samples, cells = _sizes(image)
    # The decoder's array and the result. Fitting the sign or the colours takes another each.
    copies = 2 + image.signed + (image.samples > 1)
    working = samples * _BYTES_PER_SAMPLE.get(syntaxes.lookup(syntax).codec, 0)
    return _CODEC_STATE + 2 * stream_bytes + copies * cells + working


def memory_to_encode(syntax: str, image: Image) -> int:
    """Return the peak of `encode`, with its result but without its frame."""
    samples, cells = _sizes(image)
    if syntaxes.lookup(syntax).codec in (Codec.JPEG_2000, Codec.HTJ2K):
        return _CODEC_STATE + 4 * cells + 7 * samples  # The result is decoded again as a check.
    return _CODEC_STATE + 4 * cells


def _sizes(image: Image) -> tuple[int, int]:
    """Return a frame's number of samples, and their bytes. A single bit takes a byte."""
    samples = image.rows * image.columns * image.samples
    return samples, samples * max(image.bits_allocated // 8, 1)
