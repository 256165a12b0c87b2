"""Conversion between RGB and luminance with chrominance (PS3.3 C.7.6.3.1.2)."""

import numpy as np

from gateway.dicom.pixels.codecs.native import Samples

_FULL = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
_PARTIAL = _FULL * [[219 / 255], [224 / 255], [224 / 255]]
# Converting this many pixels at a time keeps the floating point copy under a megabyte.
_BAND = 1 << 15


def to_rgb(samples: Samples, bits: int, *, partial: bool = False) -> Samples:
    """Convert YBR_FULL, or YBR_PARTIAL with its narrower range, to RGB."""
    half = 1 << (bits - 1)
    matrix = np.linalg.inv(_PARTIAL if partial else _FULL)
    black = np.array([half / 8 if partial else 0, half, half])
    return _transform(samples, bits, matrix, -matrix @ black)


def from_rgb(samples: Samples, bits: int) -> Samples:
    """Convert RGB to YBR_FULL."""
    half = 1 << (bits - 1)
    return _transform(samples, bits, _FULL, np.array([0, half, half]))


def _transform(samples: Samples, bits: int, matrix: Samples, offset: Samples) -> Samples:
    result = np.empty(samples.shape, samples.dtype)
    rows = max(1, _BAND // samples.shape[1])
    for top in range(0, len(samples), rows):
        band = samples[top : top + rows] @ matrix.T
        band += offset + 0.5
        result[top : top + rows] = band.clip(0, (1 << bits) - 1, out=band)
    return result
