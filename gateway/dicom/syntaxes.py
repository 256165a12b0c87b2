"""Transfer syntaxes, and what each says about its bytes (PS3.5 section 10)."""

from dataclasses import dataclass
from enum import Enum, auto


class Codec(Enum):
    """The family of formats that a transfer syntax holds its pixels in."""

    NATIVE = auto()
    UNCOMPRESSED = auto()  # native frames, each in one item
    DEFLATE = auto()
    RLE = auto()
    JPEG = auto()
    JPEG_LS = auto()
    JPEG_2000 = auto()
    HTJ2K = auto()
    JPEG_XL = auto()
    VIDEO = auto()
    UNKNOWN = auto()


@dataclass(frozen=True, slots=True)
class Syntax:
    """A transfer syntax, and the facts about it that the gateway acts on."""

    uid: str
    codec: Codec
    media_type: str | None = None
    """The type of its bare bit streams (PS3.18 Table 8.7.3-5)."""
    lossy: bool = False
    """Whether it permits loss."""
    always_lossy: bool = False
    """Whether it has no lossless mode, whatever Lossy Image Compression says."""
    deflated: bool = False
    """Whether the whole data set is deflated."""

    @property
    def fragmentable(self) -> bool:
        """Whether it is a video whose one stream may take several fragments (PS3.5 8.2)."""
        is_video = self.codec is Codec.VIDEO
        return is_video and (self.uid.endswith(".1") or self.media_type == "video/h265")


IMPLICIT = "1.2.840.10008.1.2"
EXPLICIT = f"{IMPLICIT}.1"
BIG_ENDIAN = f"{IMPLICIT}.2"
DEFLATED = f"{IMPLICIT}.1.99"
GE_PRIVATE = "1.2.840.113619.5.2"
"""Implicit VR Little Endian, but with big endian pixels."""
ENCAPSULATED_UNCOMPRESSED = f"{IMPLICIT}.1.98"
DEFLATED_FRAMES = f"{IMPLICIT}.8.1"
RLE = f"{IMPLICIT}.5"
JPEG_BASELINE = f"{IMPLICIT}.4.50"
JPEG_LS_LOSSLESS = f"{IMPLICIT}.4.80"
JPEG_2000_LOSSLESS = f"{IMPLICIT}.4.90"
HTJ2K_LOSSLESS = f"{IMPLICIT}.4.201"


def _family(
    codec: Codec, media_type: str, lossless: str = "", either: str = "", lossy: str = ""
) -> list[Syntax]:
    kinds = (lossless, False, False), (either, True, False), (lossy, True, True)
    return [
        Syntax(f"{IMPLICIT}.4.{suffix}", codec, media_type, permits_loss, always_lossy)
        for suffixes, permits_loss, always_lossy in kinds
        for suffix in suffixes.split()
    ]


# The first syntax of each media type is that type's default.
SYNTAXES = {
    syntax.uid: syntax
    for syntax in (
        Syntax(EXPLICIT, Codec.NATIVE),
        Syntax(IMPLICIT, Codec.NATIVE),
        Syntax(BIG_ENDIAN, Codec.NATIVE),
        Syntax(GE_PRIVATE, Codec.NATIVE),
        Syntax(DEFLATED, Codec.NATIVE, deflated=True),
        Syntax(f"{IMPLICIT}.4.94", Codec.NATIVE),  # JPIP: the pixels are elsewhere
        Syntax(f"{IMPLICIT}.4.95", Codec.NATIVE, deflated=True),
        Syntax(f"{IMPLICIT}.4.204", Codec.NATIVE),
        Syntax(f"{IMPLICIT}.4.205", Codec.NATIVE, deflated=True),
        Syntax(ENCAPSULATED_UNCOMPRESSED, Codec.UNCOMPRESSED),
        Syntax(DEFLATED_FRAMES, Codec.DEFLATE, "application/x-deflate"),
        Syntax(RLE, Codec.RLE, "image/dicom-rle"),
        *_family(
            Codec.JPEG,
            "image/jpeg",
            "70 57 58 65 66",
            lossy="50 51 52 53 54 55 56 59 60 61 62 63 64",
        ),
        *_family(Codec.JPEG_LS, "image/jls", "80", either="81"),
        *_family(Codec.JPEG_2000, "image/jp2", "90", either="91"),
        *_family(Codec.JPEG_2000, "image/jpx", "92", either="93"),
        *_family(Codec.HTJ2K, "image/jphc", "201 202", either="203"),
        *_family(Codec.JPEG_XL, "image/jxl", "110", either="112", lossy="111"),
        *_family(Codec.VIDEO, "video/mpeg", lossy="101 100 100.1 101.1"),
        *_family(
            Codec.VIDEO, "video/mp4", lossy="102 102.1 103 103.1 104 104.1 105 105.1 106 106.1"
        ),
        *_family(Codec.VIDEO, "video/h265", lossy="107 108"),
    )
}


def lookup(uid: str) -> Syntax:
    """Describe any syntax, private ones too."""
    return SYNTAXES.get(uid) or Syntax(uid, Codec.UNKNOWN)
