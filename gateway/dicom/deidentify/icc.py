"""ICC profiles without their dates, text and private tags (ICC.1 section 7).

A profile says when it was made and may name a device or a person. Only its colours are needed.
"""

import struct

PROFILE = 0x00282000
"""The tag of ICC Profile."""

_HEADER_BYTES, _MOST_TAGS = 128, 300
_ENTRY = struct.Struct(">4sII")
_TABLE = _HEADER_BYTES + 4
HEAD_BYTES = _TABLE + _MOST_TAGS * _ENTRY.size
"""How much of a profile `cleaned` needs."""

_COLOUR_TAGS = frozenset(
    b"""A2B0 A2B1 A2B2 B2A0 B2A1 B2A2 D2B0 D2B1 D2B2 D2B3 B2D0 B2D1 B2D2 B2D3 rXYZ gXYZ bXYZ
    rTRC gTRC bTRC kTRC wtpt bkpt chad chrm cicp lumi gamt pre0 pre1 pre2""".split()
)
_REQUIRED_DATE = struct.pack(">6H", 1900, 1, 1, 0, 0, 0)
# Every profile must have a description and a copyright, whose types changed in version 4.
_UNICODE = b"mluc" + struct.pack(">4xII4sII", 1, 12, b"enUS", 14, 28) + "REMOVED".encode("utf-16be")
_TEXT_SINCE_4 = {b"desc": _UNICODE, b"cprt": _UNICODE}
_TEXT_BEFORE_4 = {
    b"desc": b"desc" + struct.pack(">4xI8s78x", 8, b"REMOVED"),
    b"cprt": b"text\0\0\0\0REMOVED\0",
}


def cleaned(head: bytes, size: int) -> list[bytes | range]:
    """Return a new profile as new bytes and positions in the old one, or nothing if it is none."""
    count = int.from_bytes(head[_HEADER_BYTES:_TABLE])
    table_end = _TABLE + count * _ENTRY.size
    if head[36:40] != b"acsp" or table_end > min(len(head), HEAD_BYTES):
        return []
    contents: dict[bytes, bytes | range] = {**(_TEXT_SINCE_4 if head[8] >= 4 else _TEXT_BEFORE_4)}
    for name, offset, length in _ENTRY.iter_unpack(head[_TABLE:table_end]):
        if name in _COLOUR_TAGS and table_end <= offset <= size - length:
            contents.setdefault(name, range(offset, offset + length))
    offsets: dict[bytes | range, int] = {}  # Tags may share their content.
    parts: list[bytes | range] = []
    end = _TABLE + len(contents) * _ENTRY.size
    for content in dict.fromkeys(contents.values()):
        offsets[content], padding = end, bytes(-len(content) % 4)
        parts += content, padding
        end += len(content) + len(padding)
    if end > size + HEAD_BYTES:  # Its tags overlap.
        return []
    # The version, class and spaces stay, and so do the rendering intent and the illuminant.
    header = struct.pack(
        ">I4x16s12s4s24x16s48xI",
        end,
        head[8:24],
        _REQUIRED_DATE,
        b"acsp",
        head[64:80],
        len(contents),
    )
    table = (_ENTRY.pack(name, offsets[each], len(each)) for name, each in contents.items())
    return [header + b"".join(table), *parts]


def cleaned_value(profile: bytes) -> bytes:
    """Return `cleaned` of a profile that is in memory."""
    return b"".join(
        part if isinstance(part, bytes) else profile[part.start : part.stop]
        for part in cleaned(profile, len(profile))
    )
