"""Makes encapsulated Pixel Data of uploaded frames or a video (PS3.5 A.4)."""

import struct
from collections.abc import Sequence
from itertools import accumulate

from gateway.dicom import syntaxes, tags
from gateway.dicom.describe import fragments
from gateway.dicom.parse.reader import Reader, read_up_to
from gateway.dicom.syntaxes import IMPLICIT, Codec, Syntax
from gateway.dicom.write import encoder
from gateway.errors import Damaged
from gateway.payload.body.pieces import Pieces, Span
from gateway.payload.negotiation import media_types
from gateway.payload.store.body import UploadPart

_LONGEST_FRAGMENT = 0xFFFFFFFE
_ITEM_HEADER_BYTES = 8
_MOST_SEGMENTS = 1024
_BASELINE, _EXTENDED, _PROGRESSIVE, _LOSSLESS = 0xC0, 0xC1, 0xC2, 0xC3
_START_OF_SCAN, _CODING_STYLE, _START_OF_TILE = 0xDA, 0x52, 0x90
_LOSSY_JPEG = {_BASELINE: "50", _EXTENDED: "51", _PROGRESSIVE: "55"}


class BitStreams:
    """The parts that hold one value of compressed pixels: one for each frame, or one video."""

    def __init__(self, upload_parts: Sequence[UploadPart], syntax: Syntax) -> None:
        self.syntax = syntax
        self._parts = upload_parts
        self._lengths = [part.size + part.size % 2 for part in upload_parts]

    @classmethod
    async def checked(
        cls, upload_parts: Sequence[UploadPart], frames: int, declared: str
    ) -> "BitStreams":
        """Return the value, if its parts are what the metadata describes.

        `frames` is its Number of Frames, and `declared` its Transfer Syntax UID, if it has one.
        """
        found = {await _syntax_of(part, declared) for part in upload_parts}
        if len(found) > 1:
            raise Damaged("The frames of one instance are in more than one transfer syntax.")
        [syntax] = found
        expected = 1 if syntax.codec is Codec.VIDEO else frames
        if len(upload_parts) != expected:
            raise Damaged(
                f"The pixel data came in {len(upload_parts)} parts, and needs {expected}. "
                "Send one part for each of Number of Frames, or one for a whole video."
            )
        if not syntax.fragmentable and max(part.size for part in upload_parts) > _LONGEST_FRAGMENT:
            raise Damaged("A part is too long for one fragment, and its syntax allows no more.")
        return cls(upload_parts, syntax)

    def extended_table(self, tag: int) -> bytes:
        """Return the Extended Offset Table, or its lengths, for the frames as they are laid out."""
        numbers = self._offsets() if tag == tags.EXTENDED_OFFSETS else self._lengths
        return struct.pack(f"<{len(numbers)}Q", *numbers)

    async def value_field(self, *, has_extended_table: bool) -> Pieces:
        """Yield the Basic Offset Table and the fragments."""
        offsets = self._offsets()
        if has_extended_table or self.syntax.codec is Codec.VIDEO or offsets[-1] >> 32:
            offsets = []
        yield encoder.bare_header(tags.ITEM, 4 * len(offsets))
        yield struct.pack(f"<{len(offsets)}I", *offsets)
        for part in self._parts:
            for start in range(0, part.size, _LONGEST_FRAGMENT):
                length = min(part.size - start, _LONGEST_FRAGMENT)
                yield encoder.bare_header(tags.ITEM, length + length % 2)
                yield Span(part, start, length)
                yield bytes(length % 2)

    def _offsets(self) -> list[int]:
        return [0, *accumulate(_ITEM_HEADER_BYTES + length for length in self._lengths[:-1])]


async def _syntax_of(part: UploadPart, declared: str) -> Syntax:
    """Return the syntax that a part names, or else the metadata, or else its own header shows."""
    media_type = part.media.name
    default = syntaxes.lookup(media_types.DEFAULT_SYNTAX[media_type])
    if not fragments.may_start_frame(default.codec, await read_up_to(part, 0, 16)):
        raise Damaged(f"A part that is sent as {media_type} holds something else.")
    if named := part.media.parameters.get("transfer-syntax"):
        if syntaxes.lookup(named).media_type != media_type:
            raise Damaged(f"A part names a transfer-syntax that {media_type} doesn't have.")
    elif syntaxes.lookup(declared).media_type == media_type:
        named = declared
    return syntaxes.lookup(named or await _shown_by_header(part, default))


async def _shown_by_header(stream: Reader, default: Syntax) -> str:
    """Return the syntax of an unlabelled bit stream, from its own header.

    The media type's default syntax would label a lossy stream as lossless.
    """
    if default.codec in (Codec.VIDEO, Codec.RLE, Codec.DEFLATE):
        return default.uid
    segments = await _header_segments(stream)
    scan = segments.get(_START_OF_SCAN, b"")
    if default.codec is Codec.JPEG:
        if _LOSSLESS in segments:
            first_order = scan[-3:-2] == b"\1"  # the predictor (ITU-T T.81 B.2.3)
            return default.uid if first_order else f"{IMPLICIT}.4.57"
        for marker in segments.keys() & _LOSSY_JPEG.keys():
            return f"{IMPLICIT}.4.{_LOSSY_JPEG[marker]}"
        raise Damaged("The process of a JPEG part can't be told. Name its transfer-syntax.")
    if default.codec is Codec.JPEG_LS:
        lossless = scan[-3:-2] == b"\0"  # NEAR (ITU-T T.87 C.2.3)
    elif default.codec is Codec.JPEG_XL:
        lossless = False  # Its header doesn't tell.
    else:
        lossless = segments.get(_CODING_STYLE, b"")[9:10] == b"\1"  # the 5-3 wavelet (T.800 A.6.1)
    family = (s for s in syntaxes.SYNTAXES.values() if s.media_type == default.media_type)
    return (
        default.uid if lossless else next(s.uid for s in family if s.lossy and not s.always_lossy)
    )


async def _header_segments(stream: Reader) -> dict[int, bytes]:
    """Return the start of each marker segment before the coded data, by marker."""
    found, offset = {}, 2
    for _ in range(_MOST_SEGMENTS):
        head = bytes(await read_up_to(stream, offset, 32))
        if len(head) < 4 or head[0] != 0xFF:
            break
        marker, length = head[1], int.from_bytes(head[2:4])
        if marker == 0xFF:  # a fill byte
            offset += 1
            continue
        found[marker] = head[4 : 2 + length]
        if marker in (_START_OF_SCAN, _START_OF_TILE):
            break
        offset += 2 + length
    return found
