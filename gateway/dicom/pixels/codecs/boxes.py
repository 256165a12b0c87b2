"""The boxes that wrap JP2 (ITU-T T.800 I.4) and JPEG XL (ISO/IEC 18181-2) files."""

import struct
from collections.abc import Iterator

_HEADER = struct.Struct(">I4s")


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and content of each box. The caller checks that a codestream is whole."""
    position = 0
    while position + _HEADER.size <= len(data):
        length, kind = _HEADER.unpack_from(data, position)
        start = position + _HEADER.size
        if length == 1:
            length = int.from_bytes(data[start : start + 8])
            start += 8
        end = position + length if length >= _HEADER.size else len(data)
        yield kind, data[start:end]
        position = end
