"""What a picture will leave out."""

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
from gateway.notices import Code, Notice


def notices(attributes: Dataset, image: Image, options: Options) -> list[Notice]:
    """Return the notices of all that is asked for, or present, but not applied."""
    is_grey = image.photometric in native.GREY
    found = []
    for code, names in (
        (Code.NO_ANNOTATIONS, tuple(options.annotations)),
        (Code.NOT_APPLIED, tuple(_unapplied(attributes, options, is_grey=is_grey))),
        (Code.UNREADABLE_LUT, tuple(_unreadable_tables(attributes, options)) if is_grey else ()),
    ):
        if names:
            found.append(Notice(code, names=names))
    if not (options.width or options.height) and geometry.pixel_aspect(attributes) != 1:
        found.append(Notice(Code.NOT_SQUARE))
    if not is_grey and _is_taken_as_srgb(attributes, options):
        found.append(Notice(Code.TAKEN_AS_SRGB))
    return found


def _unapplied(attributes: Dataset, options: Options, *, is_grey: bool) -> Iterator[str]:
    """Yield the keyword of each attribute, and the name of each parameter, that has no effect."""
    if options.presentation_state:
        yield "presentationUID"
    if any(tag in attributes for tag in OVERLAY_ROWS):
        yield "OverlayData"
    shutter = text(functional_group(attributes, "FrameDisplayShutterSequence"), "ShutterShape")
    if shutter not in ("", "NONE"):
        yield "ShutterShape"
    if not is_grey:
        yield from ["window"] if options.window else ()
        return
    if options.icc_profile not in (None, "no"):
        yield "iccprofile"
    if values(attributes, "RedPaletteColorLookupTableDescriptor"):
        yield "SupplementalPaletteColorLookupTable"
    for keyword in "MaskSubtractionSequence", "PresentationLUTSequence":
        if items(attributes, keyword):
            yield keyword


def _unreadable_tables(attributes: Dataset, options: Options) -> Iterator[str]:
    modality = functional_group(attributes, "PixelValueTransformationSequence")
    if _is_unreadable(modality, "ModalityLUTSequence"):
        yield "ModalityLUTSequence"
    voi = functional_group(attributes, "FrameVOILUTSequence")
    if not options.window and _is_unreadable(voi, "VOILUTSequence"):
        yield "VOILUTSequence"


def _is_taken_as_srgb(attributes: Dataset, options: Options) -> bool:
    """Return whether a profile that is present, or that the request needs, can't be used."""
    if options.icc_profile == "no" or icc.source_profile(attributes):
        return False
    return bool(icc.candidates(attributes) or options.icc_profile)


def _is_unreadable(source: Dataset, keyword: str) -> bool:
    return any(not lut.read(table, "LUT", signed=False) for table in items(source, keyword)[:1])
