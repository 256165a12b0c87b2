"""Take a frame through cropping, shading, scaling and colour management to an image file."""

import io

import numpy as np
import PIL.Image
from pydicom import Dataset

from gateway import limits
from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render import bands, colour, geometry, grey, icc
from gateway.dicom.pixels.render.attributes import number
from gateway.dicom.pixels.render.options import Options
from gateway.errors import NotAcceptable

MEDIA_TYPES = ("image/jpeg", "image/png", "image/gif")
_LONGEST_JPEG_SIDE = 65500
_BAND_BYTES = limits.MIB  # for the floating point copies of the rows that are being shaded


def can_render(image: Image) -> bool:
    """Return whether a native frame of this description can become a picture."""
    cell_sizes: tuple[int, ...]
    if image.photometric in native.GREY:
        samples, cell_sizes = 1, (32, 64) if image.floating else (1, 8, 16, 32, 64)
    elif image.floating:
        return False
    elif image.photometric == native.PALETTE:
        samples, cell_sizes = 1, (1, 8, 16)
    elif image.photometric in colour.TRUE_COLOUR:
        samples, cell_sizes = 3, (8, 16, 32)
    else:
        return False
    return (
        image.samples == samples
        and image.bits_allocated in cell_sizes
        and max(image.rows, image.columns) <= _LONGEST_JPEG_SIDE
        and 0 < image.rows * image.columns * samples <= limits.DECODED_FRAME_BYTES
    )


def memory_to_render(image: Image, size: tuple[int, int], media_type: str) -> int:
    """Return the peak of `render` without its frame, from peaks measured on noise."""
    pixels, scaled = image.rows * image.columns, size[0] * size[1]
    # A copy of the cells, where they must be shifted, unpacked or given their chroma.
    is_plain = image.bits_stored == image.bits_allocated > 1 and "_422" not in image.photometric
    cells = 0 if is_plain else pixels * image.samples * max(image.bits_allocated // 8, 1)
    if image.photometric in native.GREY:
        shaded, saved = 1, 4
    else:  # Pillow takes four bytes for a colour pixel, and many more to choose a GIF's palette.
        shaded, saved = 7, 32 if media_type == "image/gif" else 14
    # Scaling goes one way at a time.
    between = size[0] * image.rows * shaded if scaled != pixels else 0
    return _BAND_BYTES + cells + pixels * shaded + between + scaled * saved


def render(
    frame: bytes,
    image: Image,
    attributes: Dataset,
    options: Options,
    media_type: str,
    size: tuple[int, int] | None = None,
) -> bytes:
    """Return a native little endian frame as a file of one of `MEDIA_TYPES`.

    `size` is the picture's width and height, where they don't follow from this frame.
    """
    if media_type not in MEDIA_TYPES:
        raise NotAcceptable(f"Frames are rendered only as {', '.join(MEDIA_TYPES)}.")
    if not can_render(image):
        raise NotAcceptable(
            "Pixels with these attributes can't be rendered. Retrieve the frames or the instance."
        )
    cells = bands.right_aligned(native.unpack(frame, image), image, number(attributes, "HighBit"))
    part = geometry.crop(cells, options.region)
    if image.photometric in native.GREY:
        picture = PIL.Image.fromarray(
            grey.paint(cells, part, image, attributes, options.window)[..., 0]
        )
    else:
        picture = PIL.Image.fromarray(colour.paint(part, image, attributes))

    size = size or geometry.fit(picture.width, picture.height, attributes, options)
    if size != picture.size:
        # Sharper filters ring, and would draw edges that the image doesn't have.
        picture = picture.resize(size, PIL.Image.Resampling.BILINEAR)

    profile = None
    if picture.mode == "RGB" and (options.icc_profile or icc.candidates(attributes)):
        pixels, profile = icc.manage(
            np.asarray(picture),
            attributes,
            options.icc_profile,
            can_embed=media_type != "image/gif",
        )
        picture = PIL.Image.fromarray(pixels)
    return _save(picture, media_type, options.quality, profile)


def _save(picture: PIL.Image.Image, media_type: str, quality: int, profile: bytes | None) -> bytes:
    file = io.BytesIO()
    if media_type == "image/jpeg":
        # Subsampled chroma would smear thin coloured marks, such as Doppler flow.
        picture.save(file, "JPEG", quality=quality, subsampling="4:4:4", icc_profile=profile)
    elif media_type == "image/png":
        picture.save(file, "PNG", compress_level=3, icc_profile=profile)
    else:
        assert media_type == "image/gif"
        picture.save(file, "GIF", interlace=False)
    return file.getvalue()
