"""Generated frames and their descriptions."""

import numpy as np
from msgspec.structs import replace

from gateway.dicom.pixels.image import Image


def describe(photometric="MONOCHROME2", bits=16, **changes):
    samples = 1 if photometric.startswith(("MONO", "PALETTE")) else 3
    return replace(Image(24, 40, samples, bits, bits, False, photometric, False), **changes)


def image_of(dataset):
    return Image(
        dataset.Rows,
        dataset.Columns,
        dataset.SamplesPerPixel,
        dataset.BitsAllocated,
        dataset.BitsStored,
        dataset.PixelRepresentation == 1,
        dataset.PhotometricInterpretation,
        dataset.get("PlanarConfiguration") == 1,
    )


def noise(image, seed=0, *, extremes=False):
    """Samples from the whole stored range, or from its two ends, which strain wavelets most."""
    least = -(1 << image.bits_stored - 1) if image.signed else 0
    span = (1 << image.bits_stored) - 1
    shape = (image.rows, image.columns, image.samples)
    random = np.random.default_rng(seed)
    steps = random.integers(0, 2, shape) * span if extremes else random.integers(0, span + 1, shape)
    kind = "i" if image.signed else "u"
    return (least + steps).astype(f"<{kind}{max(1, image.bits_allocated // 8)}")


def frame_of(samples, image):
    if image.bits_allocated == 1:
        return np.packbits(samples, bitorder="little").tobytes()
    return (samples.transpose(2, 0, 1) if image.planar else samples).tobytes()
