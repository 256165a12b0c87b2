"""Which instances are withheld, because their pixels or content may hold text."""

import re
from collections.abc import Container

from pydicom.datadict import keyword_dict
from pydicom.uid import VLWholeSlideMicroscopyImageStorage

from gateway.dicom import syntaxes, tags
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.query import levels
from gateway.dicom.syntaxes import Codec

_IMAGE_TYPE = keyword_dict["ImageType"]
_TEXT_FLAGS = keyword_dict["BurnedInAnnotation"], keyword_dict["SpecimenLabelInImage"]
TAGS = frozenset(
    {tags.SOP_CLASS, tags.AVAILABLE_SYNTAX, levels.MODALITY, _IMAGE_TYPE, *_TEXT_FLAGS}
)
"""The attributes that `reason_to_withhold` reads."""

SERVED_CLASSES = frozenset(
    f"1.2.840.10008.5.1.4.1.1.{suffix}"
    for suffixes in (
        "1 1.1 1.1.1 1.2 1.2.1 1.3 1.3.1",  # radiography and mammography
        "2 2.1 2.2",  # CT
        "4 4.1 4.2 4.3 4.4",  # MR
        "12.1 12.1.1 12.2 12.2.1 13.1.1 13.1.2 13.1.3 13.1.4 13.1.5",  # angiography, tomosynthesis
        "20 128 128.1 130",  # nuclear medicine and PET
        "30 66.1 66.2 66.3 66.4 66.5 66.6 66.7 66.8 67",  # maps, registrations and segmentations
        "77.1.5.4 77.1.6 91.1",  # optical coherence tomography, slides and their annotations
        "481.1 481.2 481.3 481.5 481.8",  # radiotherapy
        "9.1.1 9.1.2 9.1.3 9.1.4 9.2.1 9.3.1",  # cardiac waveforms
    )
    for suffix in suffixes.split()
)
"""The SOP classes that are served by default. Any other, a private or new one too, is withheld."""

_WITHHELD_MODALITIES = frozenset({"US", "IVUS", "SR", "KO", "PR", "DOC", "XC", "ES", "OP", "AU"})
_SLIDE = VLWholeSlideMicroscopyImageStorage
_SLIDE_LEVELS = frozenset({"VOLUME", "THUMBNAIL"})
_SLIDE_LABELS = frozenset({"LABEL", "OVERVIEW"})
# Scanners store dose pages and screenshots as CT or MR images, with such terms in Image Type.
_SCREEN = re.compile(r"SCREEN|DOSE.?(INFO|REPORT)|CT_SOM\d PROT")


class Withheld(Exception):
    """An instance may not be served. The message completes "It is withheld because"."""


def reason_to_withhold(found: Record, allow: Container[str]) -> str | None:
    """Return why an instance with these real attributes is withheld, or None if none tells."""
    sop_class, image_type = record.text_of(found, tags.SOP_CLASS), _terms(found, _IMAGE_TYPE)
    if any(set(_terms(found, flag)) - {"NO", ""} for flag in _TEXT_FLAGS):
        return "it says that its pixels show text"
    # A later value may say LABEL of a spin-labelled MR image.
    if _SLIDE_LABELS.intersection(image_type[:3]):
        return "it is a slide's label or overview"
    if sop_class == _SLIDE and image_type and not _SLIDE_LEVELS.intersection(image_type):
        return "it may be a slide's label or overview"
    syntax = record.text_of(found, tags.AVAILABLE_SYNTAX)
    codec = syntaxes.lookup(syntax).codec if syntax else None
    if codec is Codec.UNKNOWN:
        return "its transfer syntax is unknown"
    if sop_class in allow:
        return None
    if codec is Codec.VIDEO:
        return "it is a video"
    if any(map(_SCREEN.search, image_type)):
        return "it is a capture of a screen"
    if sop_class:
        return None if sop_class in SERVED_CLASSES else "its SOP class may hold text"
    # A PACS need not tell the class in a search.
    is_suspect = not allow and record.text_of(found, levels.MODALITY) in _WITHHELD_MODALITIES
    return "its modality may hold text" if is_suspect else None


def screen(header: Record, allow: Container[str]) -> None:
    """Raise `Withheld` unless the attributes of an instance's own header prove it fit to serve."""
    if reason := reason_to_withhold(header, allow):
        raise Withheld(reason)
    sop_class = record.text_of(header, tags.SOP_CLASS)
    if not sop_class:
        raise Withheld("it names no SOP class")
    if sop_class == _SLIDE and not _terms(header, _IMAGE_TYPE):
        raise Withheld("it may be a slide's label or overview")


def _terms(found: Record, tag: int) -> list[str]:
    """Return an attribute's values in upper case. One that can't be read counts as a value."""
    if "InlineBinary" in found.get(record.key(tag), ()):
        return ["UNREADABLE"]
    return [str(term).strip().upper() for term in record.values_of(found, tag)]
