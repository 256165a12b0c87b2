"""Deflated Image Frame Compression: each native frame as a raw RFC 1951 stream."""

from zlib_ng import zlib_ng

from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.codecs.stream import Decoded, damaged, labelled_ybr
from gateway.dicom.pixels.image import Image


def decode(stream: bytes, image: Image) -> Decoded:
    inflater = zlib_ng.decompressobj(-zlib_ng.MAX_WBITS)
    try:
        # Room for a byte of padding, and for one more that shows a frame to be too long.
        frame = inflater.decompress(stream, image.frame_bytes + 2)
    except zlib_ng.error as error:  # type: ignore[misc]  # The stub mistypes it.
        raise damaged("is not valid deflated data") from error
    if not inflater.eof:
        raise native.wrong_size()
    return Decoded(native.unpack(frame, image), image.bits_allocated, labelled_ybr(image))
