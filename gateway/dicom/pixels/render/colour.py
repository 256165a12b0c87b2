"""Palette, RGB and YBR pixels as eight-bit RGB (PS3.3 C.7.6.3.1.2)."""

import numpy as np
from pydicom import Dataset

from gateway.dicom.pixels.codecs import native, ybr
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render import bands, lut
from gateway.errors import Damaged

TRUE_COLOUR = frozenset({"RGB", "YBR_FULL", "YBR_FULL_422", "YBR_PARTIAL_422"})


def paint(cells: Samples, image: Image, attributes: Dataset) -> Samples:
    if image.photometric == native.PALETTE:
        palette = _palette(image, attributes)
        return bands.paint(cells, image, 3, lambda stored: palette(stored[..., 0]))
    bits = bands.stored_bits(image)

    def shade(stored: Samples) -> Samples:
        if image.photometric != "RGB":
            stored = ybr.to_rgb(stored, bits, partial=image.photometric == "YBR_PARTIAL_422")
        return _eight_bits(stored, bits)

    return bands.paint(cells, image, 3, shade)


def _palette(image: Image, attributes: Dataset) -> lut.Lut:
    """Return the three tables as one, whose entries are eight-bit RGB."""
    prefixes = (f"{channel}PaletteColorLookupTable" for channel in ("Red", "Green", "Blue"))
    found = (lut.read(attributes, prefix, signed=image.signed) for prefix in prefixes)
    tables = [table for table in found if table]
    if len(tables) != 3 or len({(table.first, len(table.entries)) for table in tables}) != 1:
        raise Damaged(
            "The image's palette is missing or incomplete, so its colours are unknown. "
            "Restore the instance from its source."
        )
    entries = np.stack([table.entries for table in tables], axis=1)
    # Entries have 8 or 16 bits, and descriptors err both ways. True 16-bit ones below 256
    # would all be black.
    return lut.Lut(tables[0].first, _eight_bits(entries, 16 if entries.max() > 255 else 8), 8)


def _eight_bits(samples: Samples, bits: int) -> Samples:
    scaled: Samples = samples >> (bits - 8) if bits >= 8 else samples * 255.0 / ((1 << bits) - 1)
    return scaled
