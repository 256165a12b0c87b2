"""Choose a decoder, and fit what it gives to the attributes that clients will read it by."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from gateway import limits
from gateway.dicom import syntaxes
from gateway.dicom.pixels.codecs import deflate, jpeg, jpeg_2000, jpeg_ls, jpeg_xl, native, rle, ybr
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.codecs.stream import Decoded, damaged
from gateway.dicom.pixels.image import Image
from gateway.dicom.syntaxes import Codec
from gateway.errors import NotAcceptable


@dataclass(frozen=True, slots=True)
class _Decoder:
    """A codec's decoding function, and the frames that it can take."""

    decode: Callable[[bytes, Image], Decoded]
    widest_cell: int
    colours: frozenset[str]


_COLOURS = frozenset({"RGB", "YBR_FULL", "YBR_FULL_422"})
_WAVELET = _Decoder(jpeg_2000.decode, 32, _COLOURS | {"YBR_ICT", "YBR_RCT"})
_DECODERS = {
    Codec.DEFLATE: _Decoder(deflate.decode, 64, _COLOURS),
    Codec.RLE: _Decoder(rle.decode, 64, _COLOURS),
    Codec.JPEG: _Decoder(jpeg.decode, 16, _COLOURS),
    Codec.JPEG_LS: _Decoder(jpeg_ls.decode, 16, _COLOURS),
    Codec.JPEG_2000: _WAVELET,
    Codec.HTJ2K: _WAVELET,
    Codec.JPEG_XL: _Decoder(jpeg_xl.decode, 16, _COLOURS | {"YBR_RCT", "XYB"}),
}
# The other JPEG processes are arithmetic or hierarchical, and all retired.
_HUFFMAN_JPEG = frozenset(f"{syntaxes.IMPLICIT}.4.{n}" for n in (50, 51, 53, 55, 57, 70))
_DECODED_AS_RGB = frozenset({"YBR_FULL_422", "YBR_ICT", "YBR_RCT", "XYB"})
# What the bindings raise, and what reading a header raises if it ends early or holds nonsense.
_CORRUPTION = (RuntimeError, ValueError, LookupError, ArithmeticError, MemoryError, struct.error)


def can_decode(syntax: str, image: Image) -> bool:
    """Return whether `decode` takes undamaged frames of this description."""
    return _is_supported(syntax, image) and not _is_too_large(syntax, image)


def decoded_image(syntax: str, image: Image) -> Image:
    """Return the attributes of what `decode` gives."""
    compressed = syntaxes.lookup(syntax).codec in _DECODERS
    if compressed and image.photometric in _DECODED_AS_RGB:
        return replace(image, photometric="RGB", planar=False)
    return image


def decode(stream: bytes, syntax: str, image: Image) -> bytes:
    """Turn one frame's bit stream, which may be padded, into a native little endian frame."""
    return decode_reduced(stream, syntax, image, halvings=0)[0]


def decode_reduced(stream: bytes, syntax: str, image: Image, halvings: int) -> tuple[bytes, Image]:
    """Return a native frame and its attributes. It is halved up to so often, if that is faster."""
    if not _is_supported(syntax, image):
        raise NotAcceptable(
            "The gateway can't decode pixels of this transfer syntax and these attributes. "
            "Retrieve them as stored, with transfer-syntax=*."
        )
    if _is_too_large(syntax, image):
        raise damaged(f"would decode to over {limits.DECODED_FRAME_BYTES} bytes")
    target = decoded_image(syntax, image)
    codec = syntaxes.lookup(syntax).codec
    if codec is Codec.UNCOMPRESSED:
        if len(stream) - target.frame_bytes not in (0, target.frame_bytes % 2):
            raise native.wrong_size()
        return bytes(stream[: target.frame_bytes]), target
    try:
        if halvings and _DECODERS[codec] is _WAVELET:
            decoded = jpeg_2000.decode(bytes(stream), image, halvings)
            rows, columns = decoded.samples.shape[:2]
            target = replace(target, rows=rows, columns=columns)
        else:
            decoded = _DECODERS[codec].decode(bytes(stream), image)
        samples = _values(decoded, target).reshape(target.rows, target.columns, target.samples)
    except _CORRUPTION as error:
        raise damaged("is corrupt or cut short") from error
    if image.samples == 3 and decoded.ybr != (target.photometric == "YBR_FULL"):
        convert = ybr.to_rgb if decoded.ybr else ybr.from_rgb
        bits = min(decoded.precision, image.bits_stored)
        samples = convert(native.low_bits(samples, bits, signed=False), bits)
    return native.pack(samples, target), target


def _is_supported(syntax: str, image: Image) -> bool:
    codec = syntaxes.lookup(syntax).codec
    if not native.is_coherent(image):
        return False
    if codec is Codec.UNCOMPRESSED:
        return True
    if codec not in _DECODERS or (codec is Codec.JPEG and syntax not in _HUFFMAN_JPEG):
        return False
    decoder = _DECODERS[codec]
    return image.bits_allocated <= decoder.widest_cell and (
        image.samples == 1 or image.photometric in decoder.colours
    )


def _is_too_large(syntax: str, image: Image) -> bool:
    # Single bits take a byte each while they are decoded.
    cells = replace(decoded_image(syntax, image), bits_allocated=max(8, image.bits_allocated))
    return cells.frame_bytes > limits.DECODED_FRAME_BYTES


def _values(decoded: Decoded, image: Image) -> Samples:
    """Return the samples with the sign that the attributes state, checked to fit their cells."""
    samples, bits = decoded.samples, decoded.precision
    if (samples.dtype.kind == "i") != image.signed:
        # Pixel Representation rules: most formats have no sign, and carry two's complement bits.
        if samples.itemsize * 8 < bits:
            samples = samples.astype(native.cell_type(image))
        if image.signed and bits > image.bits_stored and not samples.max() >> image.bits_stored:
            bits = image.bits_stored
        samples = native.low_bits(samples, bits, signed=image.signed)
    elif decoded.lossy and image.bits_stored < bits <= image.bits_allocated:
        # Loss can push a sample past Bits Stored, where a reader's mask turns white into black.
        samples = samples.clip(*native.value_range(image.bits_stored, signed=image.signed))
    if bits > image.bits_allocated or image.bits_allocated == 1:
        least, greatest = native.value_range(image.bits_allocated, signed=image.signed)
        if samples.min() < least or samples.max() > greatest:
            raise damaged("holds samples wider than Bits Allocated")
    return samples
