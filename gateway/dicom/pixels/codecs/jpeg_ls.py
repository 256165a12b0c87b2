"""JPEG-LS (PS3.5 8.2.3)."""

import imagecodecs

from gateway.dicom.pixels.codecs import markers
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.codecs.stream import Decoded, cut_short, labelled_ybr
from gateway.dicom.pixels.image import Image

_SOF55 = 0xF7


def decode(stream: bytes, image: Image) -> Decoded:
    found = list(markers.segments(stream))
    frame = markers.frame_header(found, frozenset({_SOF55}), image)
    scans = [segment.body for segment in found if segment.marker == markers.SOS]
    if sum(scan[0] for scan in scans) != image.samples:
        raise cut_short()
    near_lossless = any(scan[-3] for scan in scans)
    samples = imagecodecs.jpegls_decode(stream)
    return Decoded(samples, frame.precision, labelled_ybr(image), near_lossless)


def encode(samples: Samples, image: Image) -> bytes:
    """Return a lossless stream of whole cells, since the binding can't set a lesser precision."""
    # An axis of length 1 may have any stride, and the binding refuses odd ones. Reshaping sets it.
    cells = samples.view(f"<u{samples.itemsize}").ravel().reshape(samples.shape)
    # Noise outgrows the binding's own buffer. No code word is over four times a sample's size
    # (T.87 A.2.1, LIMIT), and pages that stay untouched cost nothing.
    stream = imagecodecs.jpegls_encode(cells, level=0, out=cells.nbytes * 4 + 1024)
    # The binding always writes a SPIFF header, which DICOM has no place for.
    return markers.SOI + stream[stream.index(bytes((0xFF, _SOF55, 0))) :]
