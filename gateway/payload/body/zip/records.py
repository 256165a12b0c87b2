"""The records of a ZIP, within ISO/IEC 21320-1.

Every entry is deflated and followed by its sizes, since Java refuses that of a stored entry.
Bytes that aren't compressed pass through in deflate's stored blocks.
"""

import struct

from gateway import limits

BLOCK = 32 * limits.KIB
"""The size of each stored block but an entry's last, which is shorter, and may be empty."""
BLOCK_HEADER = 5

_STORED = struct.Struct("<?2H")
_LOCAL = struct.Struct("<4s5H3I2H")
_CENTRAL = struct.Struct("<4s6H3I5H2I")
_END = struct.Struct("<4s4H2IH")
_END_64 = struct.Struct("<4sQ2H2I4Q")
_LOCATOR_64 = struct.Struct("<4sIQI")

_MAX_16, _MAX_32 = 0xFFFF, 0xFFFFFFFF
_NEEDS_DEFLATE, _NEEDS_64 = 20, 45
_MADE_ON_UNIX = 3 << 8 | _NEEDS_64
_PLAIN_FILE = 0o100644 << 16
# The flag says that sizes follow the data, and the method is deflate.
# The time is always midnight of 1980-01-01, so that equal answers have equal bytes.
_FLAGS_METHOD_TIME = (0x08, 8, 0, 0x21)


def block_header(length: int) -> bytes:
    """Return the header of a stored block (RFC 1951 3.2.4). A short block ends its entry."""
    return _STORED.pack(length < BLOCK, length, length ^ _MAX_16)


def stored_size(size: int) -> int:
    """Return the number of bytes that a file takes in stored blocks."""
    return size + (size // BLOCK + 1) * BLOCK_HEADER


def local_header(name: bytes) -> bytes:
    fields = _NEEDS_DEFLATE, *_FLAGS_METHOD_TIME, 0, 0, 0, len(name), 0
    return _LOCAL.pack(b"PK\3\4", *fields) + name


def data_descriptor(crc: int, size: int, packed: int) -> bytes:
    # Java takes 64-bit sizes only from an entry that needs them.
    layout = "<4sIQQ" if max(size, packed) > _MAX_32 else "<4s3I"
    return struct.pack(layout, b"PK\7\x08", crc, packed, size)


def directory_record(name: bytes, crc: int, size: int, packed: int, offset: int) -> bytes:
    large = max(size, packed, offset) >= _MAX_32
    extra = struct.pack("<2H3Q", 1, 24, size, packed, offset) if large else b""
    if large:
        size = packed = offset = _MAX_32
    versions = _MADE_ON_UNIX, _NEEDS_64 if large else _NEEDS_DEFLATE
    lengths = crc, packed, size, len(name), len(extra), 0
    fields = *versions, *_FLAGS_METHOD_TIME, *lengths, 0, 0, _PLAIN_FILE, offset
    return _CENTRAL.pack(b"PK\1\2", *fields) + name + extra


def end_records(count: int, size: int, offset: int, comment: bytes = b"") -> bytes:
    """Return the records that locate a central directory of `count` records and `size` bytes."""
    records = b""
    if count >= _MAX_16 or max(size, offset) >= _MAX_32:
        fields = _END_64.size - 12, _MADE_ON_UNIX, _NEEDS_64, 0, 0, count, count, size, offset
        records = _END_64.pack(b"PK\6\6", *fields)
        records += _LOCATOR_64.pack(b"PK\6\7", 0, offset + size, 1)
    count, size, offset = min(count, _MAX_16), min(size, _MAX_32), min(offset, _MAX_32)
    return records + _END.pack(b"PK\5\6", 0, 0, count, count, size, offset, len(comment)) + comment
