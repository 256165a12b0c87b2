"""What an instance's layout says about its pixels: whether they convert, and to what size."""

from gateway.dicom import syntaxes
from gateway.dicom.describe.layout import Layout, Pixels
from gateway.dicom.pixels import codecs
from gateway.dicom.pixels.image import Image

_LONGEST_VALUE = 0xFFFFFFFE


def can_decode(layout: Layout, pixels: Pixels) -> bool:
    """Return whether the pixels can be had uncompressed and little endian."""
    if pixels.native:
        return not (is_ambiguous(layout, pixels) or is_bare_stream(layout, pixels))
    return codecs.can_decode(layout.syntax, pixels.image)


def is_ambiguous(layout: Layout, pixels: Pixels) -> bool:
    """Return whether samples are big endian and wide, so that their word order is unknown."""
    return layout.header.has_big_pixels and pixels.image.bits_allocated > 16


def is_bare_stream(layout: Layout, pixels: Pixels) -> bool:
    """Return whether compressed pixels were stored as one plain value, without items."""
    if not pixels.native or pixels.native.parent:
        return False
    return layout.header.encoding.compressed and layout.syntax == layout.header.declared


def can_encode(layout: Layout, pixels: Pixels, syntax: str) -> bool:
    return can_decode(layout, pixels) and codecs.can_encode(syntax, native_image(layout, pixels))


def fits_native_value(layout: Layout, pixels: Pixels) -> bool:
    return native_length(layout, pixels, pixels.frames) <= _LONGEST_VALUE or bool(pixels.native)


def native_image(layout: Layout, pixels: Pixels) -> Image:
    return pixels.image if pixels.native else codecs.decoded_image(layout.syntax, pixels.image)


def native_length(layout: Layout, pixels: Pixels, frames: int) -> int:
    return (native_image(layout, pixels).frame_bits * frames + 7) // 8


def is_video(layout: Layout, pixels: Pixels) -> bool:
    return not pixels.native and syntaxes.lookup(layout.syntax).codec is syntaxes.Codec.VIDEO
