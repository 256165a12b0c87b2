"""What the Image Pixel module says about a run of frames (PS3.3 C.7.6.3)."""

import msgspec


class Image(msgspec.Struct, frozen=True, array_like=True):
    """The shape and meaning of one frame. An attribute that a file lacks is 0 or empty."""

    rows: int
    columns: int
    samples: int
    bits_allocated: int
    bits_stored: int
    signed: bool
    photometric: str
    planar: bool
    floating: bool = False

    @property
    def frame_bits(self) -> int:
        """The size of one native frame."""
        # Native 4:2:2 shares each pair of chroma samples between two pixels.
        subsampled = self.samples == 3 and self.photometric.endswith("_422")
        return self.rows * self.columns * (2 if subsampled else self.samples) * self.bits_allocated

    @property
    def frame_bytes(self) -> int:
        """The size of one native frame that stands alone."""
        return (self.frame_bits + 7) // 8
