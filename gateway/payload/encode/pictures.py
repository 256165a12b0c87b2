"""Pictures of an instance's frames, as plans that know how much memory they take."""

from functools import partial

from gateway.archive.instance import Instance
from gateway.dicom.describe.layout import Pixels
from gateway.dicom.pixels import codecs
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.pixel_facts import native_image
from gateway.dicom.pixels.render import geometry
from gateway.dicom.pixels.render.animation import GIF_TRAILER, gif_frame
from gateway.dicom.pixels.render.mosaic import Mosaic
from gateway.dicom.pixels.render.options import Options
from gateway.dicom.pixels.render.picture import memory_to_render, render
from gateway.io.pacing import checkpoint
from gateway.payload.body.pieces import Computed, Pieces
from gateway.payload.encode import pixels as px
from gateway.payload.encode.frame_list import FrameList
from gateway.payload.encode.render_attributes import render_attributes_of
from gateway.payload.encode.slides import Tiling

GIF = "image/gif"


async def of_frame(
    instance: Instance, pixels: Pixels, index: int, options: Options, kind: str
) -> Computed:
    """Return the picture of one frame, which is decoded no larger than it needs to be."""
    image, appearance = native_image(instance.layout, pixels), await render_attributes_of(instance)
    attributes = appearance.attributes(index)
    size = geometry.picture_size(image, attributes, options)

    def draw(frame: bytes, image: Image = image) -> bytes:
        return render(frame, image, appearance.attributes(index), options, kind, size)

    frame = await px.native_frame(instance, pixels, index)
    picture = frame.then(draw, memory_to_render(image, size, kind))
    if pixels.native or not (halvings := geometry.halvings(image, attributes, size, options)):
        return picture
    syntax = instance.layout.syntax
    # Only the bit stream tells whether it can be reduced, so the peak stays the same.
    return picture._replace(
        function=lambda data: draw(*codecs.decode_reduced(data, syntax, pixels.image, halvings))
    )


async def overview(
    instance: Instance, pixels: Pixels, tiling: Tiling, options: Options, kind: str
) -> Computed:
    """Return the picture of a whole tiled image. Its tiles are decoded one at a time."""
    grid, tiles, appearance = tiling.grid, tiling.tiles, await render_attributes_of(instance)
    size = geometry.fit(grid.columns, grid.rows, appearance.attributes(tiles[0].frame), options)
    mosaic = Mosaic.of(grid, native_image(instance.layout, pixels), size)
    patching = 2 * mosaic.tile.frame_bytes + mosaic.cell_bytes
    patches = []
    for tile in tiles:
        frame = await px.native_frame(instance, pixels, tile.frame)
        patches.append(frame.then(partial(mosaic.patch, tile), patching))
        await checkpoint()

    def draw(data: bytes) -> bytes:
        frame, attributes = mosaic.join(tiles, data), appearance.attributes(tiles[0].frame)
        return render(frame, mosaic.image, attributes, options, kind, size)

    drawing = 2 * mosaic.cell_bytes + memory_to_render(mosaic.image, size, kind)
    peak = mosaic.cell_bytes + max(drawing, *(patch.peak for patch in patches))
    return Computed(patches, draw, None, mosaic.cell_bytes, peak)


async def animation(
    instance: Instance, pixels: Pixels, frames: FrameList, options: Options
) -> Pieces:
    """Yield an animated GIF of some frames."""
    image, appearance = native_image(instance.layout, pixels), await render_attributes_of(instance)
    # Frames may differ in their spacing, but an animation has one size.
    size = geometry.picture_size(image, appearance.attributes(next(iter(frames))), options)
    memory = memory_to_render(image, size, GIF)

    def draw(index: int, first: bool, frame: bytes) -> bytes:
        attributes = appearance.attributes(index)
        return gif_frame(frame, image, attributes, options, size, first=first)

    for position, index in enumerate(frames):
        frame = await px.native_frame(instance, pixels, index)
        yield frame.then(partial(draw, index, not position), memory)
    yield GIF_TRAILER
