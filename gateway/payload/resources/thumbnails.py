"""Picks the instance that stands for a study or series, and never a slide's label."""

from collections.abc import Sequence
from contextlib import aclosing

from pydicom.uid import UID, VLWholeSlideMicroscopyImageStorage

from gateway.archive.contract import Archive, not_found
from gateway.archive.instance import Instance
from gateway.dicom import tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.pixels.render import attributes
from gateway.dicom.query import Level, Query
from gateway.errors import NotAcceptable, Unavailable
from gateway.payload.encode.render_attributes import render_attributes_of

_IMAGE_TYPE = 0x00080008
_CANDIDATES = 16
_SLIDE_LABELS = frozenset({"LABEL", "OVERVIEW"})  # Both show the patient's name.


async def representative(archive: Archive, target: Target) -> Target:
    """Return the instance whose picture stands for a study or series.

    Of the first few images, it is the one with the fewest frames, such as a slide's smallest level.
    """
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
        if matches.notices:  # The search may have left it out. A listing proves its absence.
            async with archive.listing(target, metadata_only=True):
                raise Unavailable("The search for an image to show was incomplete. Ask again.")
        raise not_found()
    for found in sorted(images, key=_frames):
        candidate = Target(*(record.text_of(found, level.uid) for level in Level))
        if not _may_be_label(found):
            return candidate
        async with archive.instance(candidate, prefetch=False) as instance:
            if not await _shows_label(instance):
                return candidate
    raise NotAcceptable("There is no image here to make a thumbnail of.")


async def _shows_label(instance: Instance) -> bool:
    """Return whether an image is a photograph of a slide's label, or of a slide with its label."""
    dataset = (await render_attributes_of(instance)).attributes(0)
    return _names_label(attributes.values(dataset, "ImageType"))


def _names_label(image_type: Sequence[object]) -> bool:
    # A later value may say LABEL of a spin-labelled MR image.
    return any(str(term).strip().upper() in _SLIDE_LABELS for term in image_type[:3])


def _may_be_label(found: Record) -> bool:
    """Return whether a match could be a label. A PACS need not report its Image Type."""
    may_be_slide = record.text_of(found, tags.SOP_CLASS) in ("", VLWholeSlideMicroscopyImageStorage)
    return may_be_slide and not record.values_of(found, _IMAGE_TYPE)


def _is_image(found: Record) -> bool:
    if _names_label(record.values_of(found, _IMAGE_TYPE)):
        return False
    sop_class = UID(record.text_of(found, tags.SOP_CLASS))
    if "Video" in sop_class.keyword or "Spectroscopy" in sop_class.keyword:
        return False
    # A PACS may tell neither the size nor the class.
    sized = bool(record.values_of(found, tags.ROWS))
    return sized or not sop_class.keyword or "Image" in sop_class.keyword


def _frames(found: Record) -> int:
    return next((n for n in record.values_of(found, tags.FRAMES) if isinstance(n, int)), 1)
