"""The structure of a JPEG 2000 codestream: its size, headers and tiles (ITU-T T.800 annex A)."""

import struct
from collections import Counter
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Self

from gateway import limits
from gateway.dicom.pixels.codecs.stream import cut_short, damaged

SIZ = struct.Struct(">8x8IH")

_SOC_SIZ, _SOT, _SOD, _EOC = b"\xff\x4f\xff\x51", b"\xff\x90", b"\xff\x93", b"\xff\xd9"
_COD, _COC, _POC, _PPM, _PPT = b"\xff\x52", b"\xff\x53", b"\xff\x5f", b"\xff\x60", b"\xff\x61"
_TILE_PART = struct.Struct(">4xHIxB")
_LRCP, _RLCP, _RPCL = range(3)
# What OpenJPEG 2.5 allocates for each, before it has read any of their data.
_TILE_BYTES, _PRECINCT_BYTES, _BLOCK_BYTES = 10_000, 450, 500
_SPARE_BYTES = 16 * limits.MIB


class ReferenceGrid(NamedTuple):
    """The position of the image and its tiles on the reference grid (A.5.1)."""

    right: int
    bottom: int
    left: int
    top: int
    tile_width: int
    tile_height: int
    tile_left: int
    tile_top: int

    @property
    def tiles(self) -> int:
        across = ceil((self.right - self.tile_left) / self.tile_width)
        return across * ceil((self.bottom - self.tile_top) / self.tile_height)


class Style(NamedTuple):
    """The division of a component for coding (A.6.1). Sizes are exponents of two."""

    levels: int
    block_width: int
    block_height: int
    precincts: bytes
    """For each resolution, from the lowest: the height and the width, in four bits each."""

    @classmethod
    def parse(cls, parameters: bytes) -> Self:
        levels, width, height = parameters[:3]
        return cls(levels, width + 2, height + 2, parameters[5:] or b"\xff" * (levels + 1))

    def memory(self, columns: int, rows: int, layers: int) -> int:
        """Return roughly what the decoder allocates for this division of one tile's component."""
        total = 0
        for resolution, both in enumerate(self.precincts[: self.levels + 1]):
            down, across = divmod(both, 16)
            scale = 1 << (self.levels - resolution)
            width, height = ceil(columns / scale), ceil(rows / scale)
            precincts = ceil(width / (1 << across)) * ceil(height / (1 << down))
            # Above the lowest resolution, there are three bands of half the size.
            bands, half = (3, 2) if resolution else (1, 1)
            blocks = ceil(width / min(half << self.block_width, 1 << across))
            blocks *= ceil(height / min(half << self.block_height, 1 << down))
            total += bands * (precincts * _PRECINCT_BYTES + blocks * _BLOCK_BYTES)
            total += 2 * precincts * layers * (self.levels + 1)
        return total


@dataclass(frozen=True, slots=True)
class Codestream:
    """A codestream that has all of its tiles."""

    data: memoryview
    """Its bytes, without any padding."""
    grid: ReferenceGrid
    components: list[tuple[int, ...]]
    """Each one's depth, and its subsampling across and down."""
    coding: bytes
    """The parameters of the main header's COD segment."""
    coding_offset: int
    overrides: set[tuple[bytes, bytes]]
    """The marker and parameters of each other segment that changes the division or the order."""

    @classmethod
    def parse(cls, stream: bytes) -> Self:
        if not stream.startswith(_SOC_SIZ):
            raise damaged("does not start as JPEG 2000 does")
        *numbers, count = SIZ.unpack_from(stream)
        grid = ReferenceGrid(*numbers)
        components = list(struct.iter_unpack("BBB", stream[SIZ.size : SIZ.size + 3 * count]))
        found, position = _segments(stream, 2, _SOT)
        offset = min(at for at, (marker, _) in found.items() if marker == _COD)
        _, coding = found.pop(offset)
        overrides = set(found.values())
        end = _end_of_tiles(stream, position, grid.tiles, overrides)
        return cls(memoryview(stream)[:end], grid, components, coding, offset, overrides)

    @property
    def has_colour_transform(self) -> bool:
        return bool(self.coding[4])

    @property
    def is_reversible(self) -> bool:
        return bool(self.coding[9])

    def require_modest_structure(self) -> None:
        """Refuse a division so fine that it would take more memory than the samples do."""
        grid, count = self.grid, len(self.components)
        columns, rows = grid.right - grid.left, grid.bottom - grid.top
        defaults = [self.coding, *(body for marker, body in self.overrides if marker == _COD)]
        styles = {Style.parse(body[5:]) for body in defaults}
        styles |= {Style.parse(body[2:]) for marker, body in self.overrides if marker == _COC}
        layers = max(int.from_bytes(body[2:4]) for body in defaults)
        tile = min(columns, grid.tile_width), min(rows, grid.tile_height)
        needed = grid.tiles * _TILE_BYTES + count * max(s.memory(*tile, layers) for s in styles)
        if needed > _SPARE_BYTES + 2 * columns * rows * count:
            raise damaged("has too many tiles, precincts or code-blocks for its size")

    def possible_halvings(self) -> int:
        """Return how many of the highest resolutions `halved` can leave out."""
        grid, style = self.grid, Style.parse(self.coding[5:])
        order, layers = self.coding[1], int.from_bytes(self.coding[2:4])
        by_resolution = order in (_RLCP, _RPCL) or (order == _LRCP and layers == 1)
        if self.overrides or not by_resolution or grid.left or grid.top:
            return 0
        if grid.tiles == 1:
            return style.levels
        sides = grid.tile_width | grid.tile_height
        return min(style.levels, (sides & -sides).bit_length() - 1)  # Tiles must halve exactly.

    def halved(self, times: int) -> bytes:
        """Return the codestream of the image at a lower resolution (B.5).

        Each tile's packets begin with those of the lower resolutions. Headers that describe only
        these make the decoder stop there, which its binding offers no other way to ask for.
        """
        grid = ReferenceGrid(*(ceil(number / (1 << times)) for number in self.grid))
        coding = bytearray(self.coding)
        coding[5] -= times
        if len(coding) > 10:
            del coding[-times:]  # the precinct sizes
        after = self.coding_offset + 4 + len(self.coding)
        return b"".join(
            (
                self.data[:8],
                struct.pack(">8I", *grid),
                self.data[40 : self.coding_offset],
                _COD + (len(coding) + 2).to_bytes(2) + coding,
                self.data[after:],
            )
        )


def _segments(
    stream: bytes, position: int, last: bytes
) -> tuple[dict[int, tuple[bytes, bytes]], int]:
    """Return a header's segments on division and order, by offset, and where `last` is."""
    found = {}
    while (marker := stream[position : position + 2]) != last:
        if not marker.startswith(b"\xff"):
            raise cut_short()
        end = position + 2 + int.from_bytes(stream[position + 2 : position + 4])
        if marker in (_COD, _COC):
            found[position] = marker, stream[position + 4 : end]
        elif marker in (_POC, _PPM, _PPT):
            found[position] = marker, b""
        position = end
    return found, position


def _end_of_tiles(
    stream: bytes, position: int, tiles: int, overrides: set[tuple[bytes, bytes]]
) -> int:
    """Return where the codestream ends, and add what the tiles' headers override.

    OpenJPEG leaves a missing tile blank, so they are counted here.
    """
    seen: Counter[int] = Counter()
    due: dict[int, int] = {}
    while stream.startswith(_SOT, position):
        tile, length, parts = _TILE_PART.unpack_from(stream, position)
        seen[tile] += 1
        due[tile] = max(parts, due.get(tile, 0))
        if length != _TILE_PART.size:  # Some writers give an empty tile-part no SOD marker.
            found, data_start = _segments(stream, position, _SOD)
            if length and data_start >= position + length:
                raise cut_short()
            overrides.update(found.values())
        # A length of 0 reaches to the end of the codestream.
        position = position + length if length else stream.rfind(_EOC, position)
    whole = len(seen) == tiles and all(tile < tiles and seen[tile] >= due[tile] for tile in seen)
    if not whole or not stream.startswith(_EOC, position):
        raise cut_short()
    return position + len(_EOC)
