"""One frame from a compressed bit stream to native pixels, and back without loss.

Every function is pure and thread-safe. `syntax` is a transfer syntax UID.
"""

from gateway.dicom.pixels.codecs.decoding import can_decode, decode, decode_reduced, decoded_image
from gateway.dicom.pixels.codecs.encoding import ENCODABLE, can_encode, encode, encoded_image
from gateway.dicom.pixels.codecs.memory import memory_to_decode, memory_to_encode

__all__ = [
    "ENCODABLE",
    "can_decode",
    "can_encode",
    "decode",
    "decode_reduced",
    "decoded_image",
    "encode",
    "encoded_image",
    "memory_to_decode",
    "memory_to_encode",
]
