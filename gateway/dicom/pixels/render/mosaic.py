"""An overview of a tiled image, such as a slide, made of a bounded number of its tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from gateway import limits
from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render import bands

_MOST_TILES = 1024
_MOST_DECODED_BYTES = 192 * limits.MIB
_OVERSAMPLING = 4  # Scaling down afterwards averages so many pixels each way.
_LONGEST_SIDE = 2048


class Tile(NamedTuple):
    """A frame, and where its first pixel is in the total pixel matrix, counted from 0."""

    frame: int
    left: int
    top: int


class Grid(NamedTuple):
    """The total pixel matrix (PS3.3 C.8.12.14), in square cells of `stride` tiles each way."""

    columns: int
    rows: int
    stride: int

    @classmethod
    def of(cls, columns: int, rows: int, tile: Image) -> Self:
        """Return the finest grid for which one tile from each cell is within the limits."""
        most = max(min(_MOST_TILES, _MOST_DECODED_BYTES // tile.frame_bytes), 1)
        across, down = ceil(columns / tile.columns), ceil(rows / tile.rows)
        stride = 1
        while ceil(across / stride) * ceil(down / stride) > most:
            stride += 1 + stride // 16
        return cls(columns, rows, stride)


@dataclass(frozen=True, slots=True)
class Mosaic:
    """A small native frame that shows the whole matrix. It holds stored values, not shades."""

    grid: Grid
    tile: Image
    image: Image

    @classmethod
    def of(cls, grid: Grid, tile: Image, size: tuple[int, int]) -> Self:
        """Return the mosaic from which to make a picture of this width and height."""
        wanted = min(_OVERSAMPLING * max(size), _LONGEST_SIDE)
        scale = min(wanted / max(grid.columns, grid.rows), 1)
        image = replace(
            tile,
            rows=ceil(grid.rows * scale),
            columns=ceil(grid.columns * scale),
            planar=False,
            photometric="YBR_FULL" if tile.photometric.endswith("_422") else tile.photometric,
        )
        return cls(grid, tile, image)

    @property
    def cell_bytes(self) -> int:
        """The size of the mosaic while it is made, which no patch exceeds."""
        image = self.image
        return image.rows * image.columns * image.samples * native.cell_type(image).itemsize

    def patch(self, tile: Tile, frame: bytes) -> bytes:
        """Return the cells that a tile's native frame gives to the mosaic."""
        (_, rows), (_, columns) = self._spans(tile)
        cells: Samples = native.unpack(frame, self.tile)[np.ix_(rows, columns)]
        return cells.tobytes()

    def join(self, tiles: Sequence[Tile], patches: bytes) -> bytes:
        """Return the mosaic as a native frame, from the tiles' patches in the same order."""
        image, cell = self.image, native.cell_type(self.image)
        cells = np.empty((image.rows, image.columns, image.samples), cell)
        cells[:] = np.array(self._background()).astype(cell)
        rest = np.frombuffer(patches, cell)
        for tile in tiles:
            (down, _), (across, _) = self._spans(tile)
            place = cells[down, across]
            place[:], rest = rest[: place.size].reshape(place.shape), rest[place.size :]
        return native.pack(cells, image)

    def _spans(self, tile: Tile) -> tuple[tuple[slice, Samples], tuple[slice, Samples]]:
        grid, image = self.grid, self.image
        return (
            _span(tile.top, self.tile.rows, grid.stride, grid.rows, image.rows),
            _span(tile.left, self.tile.columns, grid.stride, grid.columns, image.columns),
        )

    def _background(self) -> list[int]:
        """Return the samples where no tile is: white, as glass is, in a colour image."""
        if self.image.samples == 1:
            return [0]
        white = (1 << bands.stored_bits(self.image)) - 1
        return [white] * 3 if self.image.photometric == "RGB" else [white, *[white // 2 + 1] * 2]


def _span(start: int, side: int, stride: int, total: int, scaled: int) -> tuple[slice, Samples]:
    """Return, along one axis, the mosaic's pixels that a tile covers and its own for each."""
    extent = side * stride
    if stride > 1:  # The tile stands for its whole cell.
        start = max(start, 0) // extent * extent
    centres = (2 * np.arange(scaled) + 1) * total // (2 * scaled)
    first, stop = centres.searchsorted([start, start + extent])
    return slice(first, stop), (centres[first:stop] - start) // stride
