"""Finds the tiles from which an overview of a tiled image is made (PS3.3 C.7.6.17.3)."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

from gateway.archive.instance import Instance
from gateway.dicom import tags, values
from gateway.dicom.describe.layout import Pixels
from gateway.dicom.parse.events import Element, ItemEnd
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.pixel_facts import native_image
from gateway.dicom.pixels.render.mosaic import Grid, Tile

_FRAME_OFFSET = 0x00209228
_TOTAL_COLUMNS, _TOTAL_ROWS = 0x00480006, 0x00480007
_COLUMN_POSITION, _ROW_POSITION = 0x0048021E, 0x0048021F
_ORGANIZATION = 0x00209311
_WANTED = frozenset({_FRAME_OFFSET, _ORGANIZATION, _TOTAL_COLUMNS, _TOTAL_ROWS})
_LONGEST_VALUE = 1024


class Tiling(NamedTuple):
    """At most one tile for each cell of a grid, in the order of their frames."""

    grid: Grid
    tiles: list[Tile]
    lacks_tiles: bool
    """Whether tiles that are due are not among the frames, as in part of a concatenation."""


async def tiling_of(instance: Instance, pixels: Pixels) -> Tiling | None:
    """Return the instance's tiling, or None if its frames are not tiles of one image."""
    if Tiling not in instance.memos:
        tile = native_image(instance.layout, pixels)
        instance.memos[Tiling] = await _read(instance, tile, pixels.frames)
    tiling: Tiling | None = instance.memos[Tiling]
    return tiling


async def _read(instance: Instance, tile: Image, frames: int) -> Tiling | None:
    found: dict[int, Element] = {}
    async for events in instance.select(_WANTED, _skips, max(_WANTED)):
        found |= {event.tag: event for event in events if isinstance(event, Element)}
    columns, rows = (values.integer(found.get(tag)) for tag in (_TOTAL_COLUMNS, _TOTAL_ROWS))
    is_one_tile = (columns, rows) == (tile.columns, tile.rows)
    if is_one_tile or not (0 < columns < 1 << 32 and 0 < rows < 1 << 32):
        return None
    grid, tiles = Grid.of(columns, rows, tile), []
    if values.first(found.get(_ORGANIZATION)) != "TILED_FULL":
        tiles = await _by_position(instance, grid, tile)
    tiles = tiles or list(_by_order(grid, tile, values.integer(found.get(_FRAME_OFFSET))))
    held = [each for each in tiles if 0 <= each.frame < frames]
    return Tiling(grid, held, lacks_tiles=len(held) < len(tiles)) if held else None


def _by_order(grid: Grid, tile: Image, frame_offset: int) -> Iterator[Tile]:
    """Yield the middle tile of each cell, of frames that fill the matrix row by row."""
    across, down = ceil(grid.columns / tile.columns), ceil(grid.rows / tile.rows)

    def middles(count: int) -> list[int]:
        return [(n + min(n + grid.stride, count)) // 2 for n in range(0, count, grid.stride)]

    for row in middles(down):
        for column in middles(across):
            yield Tile(row * across + column - frame_offset, column * tile.columns, row * tile.rows)


async def _by_position(instance: Instance, grid: Grid, tile: Image) -> list[Tile]:
    """Return the first tile in each cell, of frames that each state their position."""
    cells: dict[tuple[int, int], Tile] = {}
    position: dict[int, int] = {}
    async for events in instance.select({tags.PER_FRAME_GROUPS}, _skips, tags.PER_FRAME_GROUPS):
        for event in events:
            if isinstance(event, Element) and event.tag in (_COLUMN_POSITION, _ROW_POSITION):
                position[event.tag] = _signed(event) - 1
            elif isinstance(event, ItemEnd) and not event.parent:
                left, top = position.pop(_COLUMN_POSITION, None), position.pop(_ROW_POSITION, None)
                if left is None or top is None:
                    continue
                if -tile.columns < left < grid.columns and -tile.rows < top < grid.rows:
                    cell = left // (tile.columns * grid.stride), top // (tile.rows * grid.stride)
                    cells.setdefault(cell, Tile(event.number - 1, left, top))
    return list(cells.values())


def _signed(element: Element) -> int:
    return int.from_bytes(element.value[:4], "little", signed=True)


def _skips(_tag: int, _vr: str, length: int) -> bool:
    return length > _LONGEST_VALUE
