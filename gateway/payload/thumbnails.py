"""Picks the instance that stands for a study or series, without retrieving any."""

from contextlib import aclosing

from pydicom.uid import UID

from gateway.archive import Archive, not_found
from gateway.dicom import record, tags
from gateway.dicom.layout import Target
from gateway.dicom.query import Level, Query
from gateway.dicom.record import Record
from gateway.errors import NotAcceptable

_IMAGE_TYPE = 0x00080008
_CANDIDATES = 16
_SLIDE_LABELS = frozenset({"LABEL", "OVERVIEW"})  # These show who the patient is.


async def representative(archive: Archive, target: Target) -> Target:
    """Of the first few images, the one with the fewest frames: a slide's smallest level."""
    scope = tuple(filter(None, target))
    query = Query.parse(Level.INSTANCE, scope, [("includefield", record.key(_IMAGE_TYPE))])
    images: list[Record] = []
    exists = False
    async with archive.search(query) as matches, aclosing(matches.records) as records:
        async for found in records:
            exists = True
            if images and record.text_of(found, tags.SERIES) != record.text_of(
                images[0], tags.SERIES
            ):
                break
            if _is_image(found):
                images.append(found)
            if len(images) == _CANDIDATES:
                break
    if not exists:
        raise not_found()
    if not images:
        raise NotAcceptable("There is no image here to make a thumbnail of.")
    best = min(images, key=_frames)
    return Target(*(record.text_of(best, level.uid) for level in Level))


def _is_image(found: Record) -> bool:
    if _SLIDE_LABELS.intersection(map(str, record.values_of(found, _IMAGE_TYPE))):
        return False
    sop_class = UID(record.text_of(found, tags.SOP_CLASS))
    if "Video" in sop_class.keyword or "Spectroscopy" in sop_class.keyword:
        return False
    # A PACS may tell neither the size nor the class.
    sized = bool(record.values_of(found, tags.ROWS))
    return sized or not sop_class.keyword or "Image" in sop_class.keyword


def _frames(found: Record) -> int:
    return next((n for n in record.values_of(found, tags.FRAMES) if isinstance(n, int)), 1)
