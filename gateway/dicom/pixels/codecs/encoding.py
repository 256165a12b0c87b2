"""Choose a lossless encoder, and say which attributes are true of its output (PS3.5 8.2)."""

import numpy as np
from msgspec.structs import replace

from gateway import limits
from gateway.dicom.pixels.codecs import jpeg_2000, jpeg_ls, native, rle
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.image import Image
from gateway.dicom.syntaxes import HTJ2K_LOSSLESS, JPEG_2000_LOSSLESS, JPEG_LS_LOSSLESS, RLE
from gateway.errors import Damaged, NotAcceptable

_ENCODERS = {
    JPEG_LS_LOSSLESS: jpeg_ls.encode,
    JPEG_2000_LOSSLESS: jpeg_2000.encode,
    HTJ2K_LOSSLESS: jpeg_2000.encode_high_throughput,
    RLE: rle.encode,
}
_WAVELETS = (JPEG_2000_LOSSLESS, HTJ2K_LOSSLESS)

ENCODABLE: tuple[str, ...] = tuple(_ENCODERS)


def can_encode(syntax: str, image: Image) -> bool:
    """Return whether PS3.5 8.2 allows frames of this description in that syntax."""
    if syntax not in _ENCODERS or not native.is_coherent(image):
        return False
    if image.signed and image.photometric not in native.GREY:
        return False
    if image.rows * image.columns * image.samples * 2 > limits.DECODED_FRAME_BYTES:
        return False
    match image.photometric:
        case "MONOCHROME1" | "MONOCHROME2" if syntax in _WAVELETS:
            return image.bits_allocated in (1, 8, 16)
        case "MONOCHROME1" | "MONOCHROME2" | "PALETTE COLOR" | "RGB":
            return image.bits_allocated in (8, 16)
        case "YBR_FULL":
            return image.bits_allocated == image.bits_stored == 8
        case "YBR_FULL_422":
            return image.bits_allocated == image.bits_stored == 8 and image.columns % 2 == 0
        case _:
            return False


def encoded_image(syntax: str, image: Image) -> Image:
    """Return the attributes of what `encode` gives."""
    if image.photometric == "YBR_FULL_422":
        # No lossless syntax subsamples, so both pixels of a pair get its chroma.
        image = replace(image, photometric="YBR_FULL", planar=False)
    if syntax == RLE:
        return image
    if syntax in _WAVELETS and image.photometric == "RGB":
        image = replace(image, photometric="YBR_RCT")
    # Bits Stored must be the stream's precision, by which decoders also choose a cell's size.
    if syntax == JPEG_LS_LOSSLESS or image.bits_stored <= image.bits_allocated - 8:
        image = replace(image, bits_stored=image.bits_allocated)
    return replace(image, planar=False)


def encode(frame: bytes, syntax: str, image: Image) -> bytes:
    """Turn a native little endian frame into one bit stream of even length, without loss."""
    if not can_encode(syntax, image):
        raise _refusal("That transfer syntax can't hold pixels with these attributes")
    cells = np.ascontiguousarray(native.unpack(frame, image))
    samples = cells if syntax == RLE else _stored_values(cells, image)
    target = encoded_image(syntax, image)
    try:
        stream = _ENCODERS[syntax](samples, target)
        # A wavelet coefficient can outgrow its guard bits, and the encoders don't report that.
        exact = syntax not in _WAVELETS or np.array_equal(
            jpeg_2000.decode(stream, target).samples.reshape(samples.shape), samples
        )
    except (RuntimeError, ValueError, MemoryError, Damaged) as error:
        raise _refusal("The encoder failed on a frame") from error
    if not exact:
        raise _refusal("The encoder would have changed a frame")
    return stream + bytes(len(stream) % 2)


def _stored_values(cells: Samples, image: Image) -> Samples:
    """Return the samples, if the bits above them hold only zeros or copies of the sign."""
    if image.bits_stored == image.bits_allocated:
        return cells
    values = native.low_bits(cells, image.bits_stored, signed=image.signed)
    if np.any((values != cells) & (cells >> image.bits_stored != 0)):
        # Data above Bits Stored may be an old overlay, or Bits Stored may be wrong.
        raise _refusal("A frame holds data above Bits Stored, which that syntax would lose")
    return values


def _refusal(cause: str) -> NotAcceptable:
    return NotAcceptable(f"{cause}. Ask for Explicit VR Little Endian, or transfer-syntax=*.")
