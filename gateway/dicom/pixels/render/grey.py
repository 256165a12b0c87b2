"""The greyscale pipeline: modality, VOI and presentation transforms (PS3.4 N.2.1)."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from pydicom import Dataset

from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render import bands, lut
from gateway.dicom.pixels.render.attributes import functional_group, item, number, text
from gateway.dicom.pixels.render.options import Window

Transform = Callable[[Samples], Samples]


def paint(
    frame: Samples, part: Samples, image: Image, attributes: Dataset, window: Window | None
) -> Samples:
    """Shade a part of a frame as it would be shaded in the whole."""
    # Either is enough: INVERSE is how MONOCHROME1 is stated, not a second inversion (C.7.6.1).
    inverse = (
        image.photometric == "MONOCHROME1" or text(attributes, "PresentationLUTShape") == "INVERSE"
    )

    def shade(stored: Samples) -> Samples:
        brightness = voi(modality(stored))
        # fmax gives NaN the shade of the lowest values.
        levels: Samples = np.rint(np.fmin(np.fmax(brightness, 0), 1) * 255)
        return 255 - levels if inverse else levels

    with np.errstate(all="ignore"):
        modality = _modality(image, attributes)
        voi = (
            partial(_windowed, window)
            if window
            else _stored_voi(image, attributes, modality)
            or partial(_windowed, _whole_range(frame, image, attributes, modality))
        )
        return bands.paint(part, image, 1, shade)


def needs_exact_padding(image: Image, attributes: Dataset, window: Window | None) -> bool:
    """Return whether the window comes from the frame's own values, less its padding."""
    if window or image.photometric not in native.GREY or not _padding(image, attributes):
        return False
    with np.errstate(all="ignore"):
        return not _stored_voi(image, attributes, _modality(image, attributes))


def _modality(image: Image, attributes: Dataset) -> Transform:
    source = functional_group(attributes, "PixelValueTransformationSequence")
    if table := lut.read(item(source, "ModalityLUTSequence"), "LUT", signed=image.signed):
        return table
    slope, intercept = number(source, "RescaleSlope") or 1, number(source, "RescaleIntercept") or 0
    return lambda stored: stored.astype(np.float64) * slope + intercept


def _stored_voi(image: Image, attributes: Dataset, modality: Transform) -> Transform | None:
    """Return the instance's first window, else its first VOI LUT."""
    source = functional_group(attributes, "FrameVOILUTSequence")
    center, width = number(source, "WindowCenter"), number(source, "WindowWidth")
    if center is not None and width is not None and width > 0:
        function = text(source, "VOILUTFunction")
        # LINEAR is undefined below a width of 1, which writers of real-valued images ignore.
        if function == "LINEAR_EXACT" or (function != "SIGMOID" and width < 1):
            return partial(_windowed, Window(center, width, "linear-exact"))
        name = "sigmoid" if function == "SIGMOID" else "linear"
        return partial(_windowed, Window(center, width, name))
    signed = _possible_range(image, modality)[0] < 0
    if table := lut.read(item(source, "VOILUTSequence"), "LUT", signed=signed):
        white = _white(table)
        return lambda inputs: table(inputs) / white
    return None


def _white(table: lut.Lut) -> int:
    """Return the entry of a VOI LUT that means white.

    Some writers state the 16 bits of an entry's cell, though the entries have 8 to 15. A table
    that ends exactly at such a limit, or leaves three quarters of its range unused, is of these.
    """
    greatest = int(table.entries.max())
    used = max(greatest.bit_length(), 8)
    is_narrower = used <= table.bits - 2 or greatest == (1 << used) - 1
    return (1 << (used if is_narrower else table.bits)) - 1


def _windowed(window: Window, inputs: Samples) -> Samples:
    """Return brightness by PS3.3 C.11.2.1.2 and C.11.2.1.3, not yet clipped to 0 through 1."""
    offsets = inputs - float(window.center)
    brightness: Samples
    if window.function == "sigmoid":
        brightness = 1 / (1 + np.exp(-4 * offsets / window.width))
    elif window.function == "linear-exact":
        brightness = offsets / window.width + 0.5
    elif window.width > 1:
        brightness = (offsets + 0.5) / (window.width - 1) + 0.5
    else:
        brightness = (offsets > -0.5).astype(np.float64)
    return brightness


def _whole_range(frame: Samples, image: Image, attributes: Dataset, modality: Transform) -> Window:
    """Return a window from the frame's least value to its greatest, padding aside."""
    least, greatest = _actual_range(frame, image, modality, _padding(image, attributes))
    if least >= greatest:
        # A mask's one value must still differ from its background.
        least, greatest = _actual_range(frame, image, modality, padding=[])
    if least >= greatest:
        # A full mask must also differ from an empty one.
        least, greatest = _possible_range(image, modality)
    return Window((least + greatest) / 2, greatest - least, "linear-exact")


def _actual_range(
    frame: Samples, image: Image, modality: Transform, padding: list[float]
) -> tuple[float, float]:
    least, greatest = math.inf, -math.inf
    for band in bands.stored_values(frame, image):
        outputs = modality(band[(band < min(padding)) | (band > max(padding))] if padding else band)
        outputs = outputs[np.isfinite(outputs)]
        if outputs.size:
            least, greatest = min(least, float(outputs.min())), max(greatest, float(outputs.max()))
    return least, greatest


def _possible_range(image: Image, modality: Transform) -> tuple[float, float]:
    stored = native.value_range(bands.stored_bits(image), signed=image.signed)
    ends = modality(np.array((0, 1) if image.floating else stored, np.float64))
    return float(ends.min()), float(ends.max())


def _padding(image: Image, attributes: Dataset) -> list[float]:
    """Return the stored values at the ends of the padding range (PS3.3 C.7.5.1.1.2)."""
    prefix = {32: "Float", 64: "DoubleFloat"}[image.bits_allocated] if image.floating else ""
    value = number(attributes, f"{prefix}PixelPaddingValue")
    if value is None:
        return []
    limit = number(attributes, f"{prefix}PixelPaddingRangeLimit")
    ends = [value] if limit is None else [value, limit]
    if image.floating:
        return ends
    # Writers mix up US and SS, so take the 16 bits as Pixel Representation says.
    shift = 1 << 15 if image.signed else 0
    return [(end + shift) % (1 << 16) - shift for end in ends]
