"""Chooses the storage contexts for a C-GET, where the receiver must guess what is stored.

Each context holds one class and one syntax, so the PACS can send every instance as it is.
A class always comes with Explicit and Implicit VR Little Endian, and these first: a PACS
that takes the first context of a class, or lacks the stored syntax, need never lose data.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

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
from gateway.dimse.contexts import MAX_CONTEXTS, UNCOMPRESSED, Context

_ALWAYS = (EXPLICIT, IMPLICIT)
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
_PIXEL_WORDS = ("Image", "Segmentation Storage", "RT Dose", "Map Storage", "Volume Analysis")


def plan_get(
    services: Sequence[Context],
    sop_classes: Iterable[str] = (),
    *,
    uncompressed_only: bool = False,
) -> Iterator[tuple[Context, ...]]:
    """Yield sets of contexts, each led by `services`, with the likeliest set first.

    Take another only while sub-operations fail. With no `sop_classes`, the first set has
    the common classes, and later ones have every other standard class.
    """
    room = MAX_CONTEXTS - len(services)
    if room < len(_ALWAYS) + len(_USUAL):
        raise ValueError("The services leave no room for storage contexts")
    known = sorted(set(sop_classes))
    likely = _pack({c: _wanted(c, uncompressed_only) for c in known or _COMMON_CLASSES}, room)
    others = {c: _wanted(c, uncompressed_only)[: _share(c)] for c in _OTHER_CLASSES if not known}
    for sets in (islice(likely, 1), _pack(others, room), likely):
        for storage in sets:
            yield (*services, *storage)


def _pack(wanted: dict[str, list[str]], room: int) -> Iterator[list[Context]]:
    """Give as many classes as fit their share, then deal out the room that is left."""
    waiting = {sop_class: deque(syntaxes) for sop_class, syntaxes in wanted.items()}
    while waiting:
        chosen: dict[str, list[str]] = {}
        free = room
        for sop_class, queue in waiting.items():
            share = min(_share(sop_class), len(queue))
            if len(_ALWAYS) + share <= free:
                chosen[sop_class] = [*_ALWAYS, *(queue.popleft() for _ in range(share))]
                free -= len(chosen[sop_class])
        while takers := [sop_class for sop_class in chosen if waiting[sop_class]][:free]:
            for sop_class in takers:
                chosen[sop_class].append(waiting[sop_class].popleft())
            free -= len(takers)
        yield [
            Context(str(sop_class), (str(syntax),), receives=True)
            for sop_class, syntaxes in chosen.items()
            for syntax in sorted(syntaxes, key=lambda syntax: lookup(syntax).lossy)
        ]
        waiting = {c: queue for c, queue in waiting.items() if queue or c not in chosen}


def _wanted(sop_class: str, uncompressed_only: bool) -> list[str]:
    """The syntaxes beyond `_ALWAYS` that a class may be stored in, likeliest first."""
    if uncompressed_only:
        return [syntax for syntax in UNCOMPRESSED if syntax not in _ALWAYS]
    if not _has_pixels(sop_class):
        return [DEFLATED, BIG_ENDIAN]
    first = (*_VIDEO, uid.JPEGBaseline8Bit) if "Video" in _name(sop_class) else ()
    return list(dict.fromkeys((*first, *_FOR_PIXELS)))


def _share(sop_class: str) -> int:
    return len(_USUAL) if _has_pixels(sop_class) else 0


def _has_pixels(sop_class: str) -> bool:
    """Judge by the class's name. One that has none is private, and may hold anything."""
    name = _name(sop_class)
    return not name or any(word in name for word in _PIXEL_WORDS)


def _name(sop_class: str) -> str:
    name = uid.UID(sop_class, validation_mode=IGNORE).name
    return "" if name == sop_class else name
