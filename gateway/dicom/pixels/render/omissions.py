"""What a picture will leave out, for the Warning header."""

from collections.abc import Iterator

from pydicom import Dataset

from gateway.dicom.pixels.codecs import native
from gateway.dicom.pixels.image import Image
from gateway.dicom.pixels.render import geometry, icc, lut
from gateway.dicom.pixels.render.attributes import (
    OVERLAY_ROWS,
    functional_group,
    items,
    text,
    values,
)
from gateway.dicom.pixels.render.options import Options


def warnings(attributes: Dataset, image: Image, options: Options) -> list[str]:
    """Return a sentence for each thing that is asked for, or present, but not applied."""
    found = list(_of_any(attributes, options))
    if image.photometric in native.GREY:
        found += _of_grey(attributes, options)
    else:
        found += _of_colour(attributes, options)
    return found


def _of_any(attributes: Dataset, options: Options) -> Iterator[str]:
    if options.annotations:
        # The wording is fixed by PS3.18 8.3.5.1.1.
        yield f"The following annotation values are not supported: {','.join(options.annotations)}"
    if options.presentation_state:
        yield "The presentation state is not applied."
    if any(tag in attributes for tag in OVERLAY_ROWS):
        yield "Overlays are not drawn."
    shutter = text(functional_group(attributes, "FrameDisplayShutterSequence"), "ShutterShape")
    if shutter not in ("", "NONE"):
        yield "The display shutter is not applied."
    if not (options.width or options.height) and geometry.pixel_aspect(attributes) != 1:
        yield "Pixels are not square. Ask for a size to get true proportions."


def _of_grey(attributes: Dataset, options: Options) -> Iterator[str]:
    if options.icc_profile not in (None, "no"):
        yield "An ICC profile is not applied to a greyscale image."
    if values(attributes, "RedPaletteColorLookupTableDescriptor"):
        yield "The supplemental palette is not applied."
    if items(attributes, "MaskSubtractionSequence"):
        yield "Mask subtraction is not applied."
    if items(attributes, "PresentationLUTSequence"):
        yield "The presentation LUT is not applied."
    modality = functional_group(attributes, "PixelValueTransformationSequence")
    if _is_unreadable(modality, "ModalityLUTSequence"):
        yield "The modality LUT can't be read, and is not applied."
    voi = functional_group(attributes, "FrameVOILUTSequence")
    if not options.window and _is_unreadable(voi, "VOILUTSequence"):
        yield "The VOI LUT can't be read, and is not applied."


def _of_colour(attributes: Dataset, options: Options) -> Iterator[str]:
    if options.window:
        yield "A window is not applied to a colour image."
    if options.icc_profile == "no" or icc.source_profile(attributes):
        return
    if icc.candidates(attributes):
        yield "The image's ICC profile can't be used, so its colours are taken as sRGB."
    elif options.icc_profile:
        yield "The image has no ICC profile, so its colours are taken as sRGB."


def _is_unreadable(source: Dataset, keyword: str) -> bool:
    return any(not lut.read(table, "LUT", signed=False) for table in items(source, keyword)[:1])
