"""The tags that the code names, and the spellings by which people name any tag."""

import re

from pydicom.datadict import keyword_dict

META_VERSION = 0x00020001
META_SOP_CLASS = 0x00020002
META_SOP_INSTANCE = 0x00020003
TRANSFER_SYNTAX = 0x00020010
IMPLEMENTATION_CLASS = 0x00020012
CHARACTER_SET = 0x00080005
SOP_CLASS = 0x00080016
SOP_INSTANCE = 0x00080018
AVAILABLE_SYNTAX = 0x00083002
STUDY = 0x0020000D
SERIES = 0x0020000E
SAMPLES = 0x00280002
PHOTOMETRIC = 0x00280004
PLANAR = 0x00280006
FRAMES = 0x00280008
ROWS = 0x00280010
COLUMNS = 0x00280011
BITS_ALLOCATED = 0x00280100
BITS_STORED = 0x00280101
HIGH_BIT = 0x00280102
PIXEL_REPRESENTATION = 0x00280103
LOSSY_COMPRESSION = 0x00282110
DOCUMENT = 0x00420011
DOCUMENT_TYPE = 0x00420012
DOCUMENT_LENGTH = 0x00420015
PER_FRAME_GROUPS = 0x52009230
EXTENDED_OFFSETS = 0x7FE00001
EXTENDED_LENGTHS = 0x7FE00002
ENCAPSULATED_LENGTH = 0x7FE00003
PIXEL_DATA = 0x7FE00010
TRAILING_PADDING = 0xFFFCFFFC
ITEM = 0xFFFEE000
ITEM_END = 0xFFFEE00D
SEQUENCE_END = 0xFFFEE0DD

PIXELS = frozenset({0x7FE00008, 0x7FE00009, PIXEL_DATA})
ALL = range(1 << 32)
COMMAND = range(0x00010000)
FILE_META = range(0x00020000, 0x00030000)

_HEX = re.compile(r"(?:0x)?\(?([0-9a-f]{4}),? ?([0-9a-f]{4})\)?", re.IGNORECASE)
_BY_KEYWORD = {keyword.lower(): tag for keyword, tag in keyword_dict.items() if keyword}


def parse(text: str) -> int | None:
    """Read `PatientName` in any letter case, `00100010` or `(0010,0010)`."""
    if found := _HEX.fullmatch(text):
        return int(found[1] + found[2], 16)
    return _BY_KEYWORD.get(text.lower())


def tags_of(keywords: str) -> frozenset[int]:
    return frozenset(keyword_dict[keyword] for keyword in keywords.split())


def is_private_creator(tag: int) -> bool:
    return bool(tag & 0x10000) and 0x10 <= tag & 0xFFFF <= 0xFF
