"""An animated GIF, written a frame at a time (GIF89a sections 18 to 27)."""

import struct

from pydicom import Dataset

from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render.attributes import number
from gateway.dicom.pixels.render.options import Options
from gateway.dicom.pixels.render.picture import render

GIF_TRAILER = b";"

_LOOP_FOREVER = b"!\xff\x0bNETSCAPE2.0\x03\x01\0\0\0"
_HAS_TABLE, _EIGHT_BIT_COLOUR = 0x80, 0x70
_HEADER_BYTES, _DESCRIPTOR_BYTES = 13, 10


def gif_frame(
    frame: bytes,
    image: Image,
    attributes: Dataset,
    options: Options,
    size: tuple[int, int] | None = None,
    *,
    first: bool,
) -> bytes:
    """Return the bytes of one frame of an animation. Send each in turn, then `GIF_TRAILER`."""
    still = render(frame, image, attributes, options, "image/gif", size)
    # Each frame has its own colours, so the still's global table becomes a local one.
    sides, table_bits = still[6:10], still[10] & 7
    table_end = _HEADER_BYTES + 3 * (2 << table_bits)
    return b"".join(
        (
            b"GIF89a" + sides + bytes((_EIGHT_BIT_COLOUR, 0, 0)) + _LOOP_FOREVER if first else b"",
            b"!\xf9" + struct.pack("<BxHxx", 4, _delay(attributes)),
            b"," + bytes(4) + sides + bytes((_HAS_TABLE | table_bits,)),
            still[_HEADER_BYTES:table_end],
            still[table_end + _DESCRIPTOR_BYTES : -len(GIF_TRAILER)],
        )
    )


def _delay(attributes: Dataset) -> int:
    """Return the time between frames, in hundredths of a second (PS3.3 C.7.6.5)."""
    rate = number(attributes, "CineRate") or number(attributes, "RecommendedDisplayFrameRate")
    milliseconds = number(attributes, "FrameTime") or 1000 / (rate or 10)
    # Browsers take a delay under 2 for a mistake, and slow it to 10.
    return round(min(max(milliseconds / 10, 2), 0xFFFF))
