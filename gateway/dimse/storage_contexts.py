"""Chooses the storage contexts for a C-GET, where the handler must guess what is stored.

Each context holds one class and one syntax, so the PACS can send every instance as it is.
A class always comes with Explicit and Implicit VR Little Endian, and these first: a PACS
that takes the first context of a class, or lacks the stored syntax, need never lose data.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain

from pydicom import uid
from pydicom.config import IGNORE
from pynetdicom.presentation import AllStoragePresentationContexts

from gateway.dicom.syntaxes import (
    BIG_ENDIAN,
    DEFLATED,
    EXPLICIT,
    IMPLICIT,
    SYNTAXES,
    Codec,
    lookup,
)
from gateway.dimse.contexts import MAX_CONTEXTS, UNCOMPRESSED, ProposedContext

_ALWAYS = (EXPLICIT, IMPLICIT)
_WITHOUT_CODEC = (DEFLATED, BIG_ENDIAN)
_USUAL = (
    uid.JPEGLosslessSV1,
    uid.JPEG2000Lossless,
    uid.JPEGLSLossless,
    uid.RLELossless,
    uid.JPEGBaseline8Bit,
    uid.JPEG2000,
)
_LESS_USUAL = (
    uid.JPEGExtended12Bit,
    uid.JPEGLossless,
    uid.JPEGLSNearLossless,
    BIG_ENDIAN,
    DEFLATED,
    uid.HTJ2KLossless,
    uid.HTJ2KLosslessRPCL,
    uid.HTJ2K,
    uid.MPEG4HP41,
    uid.MPEG2MPML,
)
_VIDEO = (uid.MPEG4HP41, uid.MPEG2MPML, uid.MPEG2MPHL, uid.MPEG4HP422D, uid.HEVCMP51)
_FOR_PIXELS = (
    *_USUAL,
    *_LESS_USUAL,
    *(syntax.uid for syntax in SYNTAXES.values() if syntax.codec is not Codec.NATIVE),
)

_COMMON_CLASSES = (
    uid.CTImageStorage,
    uid.MRImageStorage,
    uid.ComputedRadiographyImageStorage,
    uid.DigitalXRayImageStorageForPresentation,
    uid.DigitalMammographyXRayImageStorageForPresentation,
    uid.UltrasoundImageStorage,
    uid.UltrasoundMultiFrameImageStorage,
    uid.SecondaryCaptureImageStorage,
    uid.PositronEmissionTomographyImageStorage,
    uid.NuclearMedicineImageStorage,
    uid.XRayAngiographicImageStorage,
    uid.EnhancedMRImageStorage,
    uid.SegmentationStorage,
    uid.BasicTextSRStorage,
    uid.EnhancedSRStorage,
    uid.ComprehensiveSRStorage,
    uid.XRayRadiationDoseSRStorage,
    uid.KeyObjectSelectionDocumentStorage,
    uid.GrayscaleSoftcopyPresentationStateStorage,
    uid.EncapsulatedPDFStorage,
    uid.RTStructureSetStorage,
    uid.RTPlanStorage,
    uid.RawDataStorage,
)
_OTHER_CLASSES = sorted(
    {str(context.abstract_syntax) for context in AllStoragePresentationContexts}
    - set(_COMMON_CLASSES)
)
_WITHOUT_PIXELS = re.compile(
    r" SR |Document|Waveform|Presentation State|Encapsulated|Measurements|Report|Protocol|Raw Data"
    r"|Registration|Fiducials|^RT (?!Image|Dose)"
)
"""A pattern for the names of classes that seldom hold pixels. It only sets what is tried first."""


def plan_get(
    services: Sequence[ProposedContext],
    sop_classes: Iterable[str] = (),
    *,
    uncompressed_only: bool = False,
) -> Iterator[tuple[ProposedContext, ...]]:
    """Yield sets of contexts, each led by `services`, with the likeliest set first.

    Take another only while sub-operations fail. With no `sop_classes`, the first set has
    the common classes, and later ones have every other standard class.
    """
    room = MAX_CONTEXTS - len(services)
    if room < len(_ALWAYS) + len(_USUAL):
        raise ValueError("The services leave no room for storage contexts")
    known = sorted(set(sop_classes))
    # Each further set costs a retrieve, so a class that is only a guess gets only likely syntaxes.
    wanted = {
        c: _wanted(c, uncompressed_only)[: None if known or _has_pixels(c) else len(_WITHOUT_CODEC)]
        for c in known or _COMMON_CLASSES
    }
    likely = _pack(wanted, room)
    yield (*services, *next(likely))
    others = {c: _wanted(c, uncompressed_only)[: _share(c)] for c in _OTHER_CLASSES if not known}
    for storage in chain(_pack(others, room), likely):
        yield (*services, *storage)


def _pack(wanted: dict[str, list[str]], room: int) -> Iterator[list[ProposedContext]]:
    """Yield sets of at most `room` contexts, until every wanted syntax has been in one.

    Each set gives as many classes as fit their `_share`, and divides the rest among them.
    """
    waiting = {sop_class: deque(syntaxes) for sop_class, syntaxes in wanted.items()}
    while waiting:
        chosen: dict[str, list[str]] = {}
        free = room
        for sop_class, queue in waiting.items():
            share = min(_share(sop_class), len(queue))
            if len(_ALWAYS) + share <= free:
                chosen[sop_class] = [*_ALWAYS, *(queue.popleft() for _ in range(share))]
                free -= len(chosen[sop_class])
        for classes in (list(filter(_has_pixels, chosen)), list(chosen)):
            while takers := [sop_class for sop_class in classes if waiting[sop_class]][:free]:
                for sop_class in takers:
                    chosen[sop_class].append(waiting[sop_class].popleft())
                free -= len(takers)
        yield [
            ProposedContext(str(sop_class), (str(syntax),), scp_role=True)
            for sop_class, syntaxes in chosen.items()
            for syntax in sorted(syntaxes, key=lambda syntax: lookup(syntax).lossy)
        ]
        waiting = {c: queue for c, queue in waiting.items() if queue or c not in chosen}


def _wanted(sop_class: str, uncompressed_only: bool) -> list[str]:
    """Return the syntaxes beyond `_ALWAYS` that a class may be stored in, likeliest first."""
    if uncompressed_only:
        return [syntax for syntax in UNCOMPRESSED if syntax not in _ALWAYS]
    first: tuple[str, ...] = () if _has_pixels(sop_class) else _WITHOUT_CODEC
    if "Video" in _name(sop_class):
        first = (*_VIDEO, uid.JPEGBaseline8Bit)
    return list(dict.fromkeys((*first, *_FOR_PIXELS)))


def _share(sop_class: str) -> int:
    """Return how many syntaxes beyond `_ALWAYS` are reserved for a class in a set."""
    return len(_USUAL) if _has_pixels(sop_class) else 0


def _has_pixels(sop_class: str) -> bool:
    """Return whether a class is likely to hold pixels. A private one may hold anything."""
    return not _WITHOUT_PIXELS.search(_name(sop_class))


@lru_cache(maxsize=512)
def _name(sop_class: str) -> str:
    name = uid.UID(sop_class, validation_mode=IGNORE).name
    return "" if name == sop_class else name
