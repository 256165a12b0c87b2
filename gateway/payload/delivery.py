"""Decides the form in which pixels go as bulk data or frames (PS3.18 8.7.3.3)."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from gateway.dicom import syntaxes
from gateway.dicom.layout import Layout, Pixels
from gateway.errors import NotAcceptable
from gateway.payload import media
from gateway.payload import pixels as px
from gateway.payload.negotiation import ANY_SYNTAX, Choice, Container, cheapest


class Shape(Enum):
    NATIVE = auto()
    BIT_STREAMS = auto()
    VALUE_FIELD = auto()


class Delivery(NamedTuple):
    container: Container
    shape: Shape
    syntax: str
    effort: int

    @property
    def media_type(self) -> str:
        own = syntaxes.lookup(self.syntax).media_type
        return own if own and self.shape is Shape.BIT_STREAMS else media.OCTETS

    @property
    def content_type(self) -> str:
        return media.labelled(self.media_type, self.syntax)


def choose(
    layout: Layout,
    pixels: Pixels,
    choices: Sequence[Choice],
    *,
    frames: int | None,
    wildcard_as_stored: bool,
) -> Delivery | None:
    """`frames` is how many a frames resource lists, or None for the whole value."""

    def fit(choice: Choice) -> Delivery | None:
        plan = _fit(layout, pixels, choice, frames is None, wildcard_as_stored)
        several = (frames or pixels.frames) > 1 and not px.is_video(layout, pixels)
        # Compressed frames can't be told apart once they are joined.
        joins = plan and plan.shape is Shape.BIT_STREAMS and plan.container is Container.SINGLE
        return None if joins and several else plan

    return cheapest(choices, fit)


def _fit(
    layout: Layout, pixels: Pixels, choice: Choice, whole: bool, wildcard_as_stored: bool
) -> Delivery | None:
    stored = syntaxes.lookup(layout.syntax)
    # Under a native syntax, nothing says what encapsulated frames hold.
    compressed = bool(pixels.encapsulated) and stored.codec is not syntaxes.Codec.NATIVE
    as_stored = Delivery(choice.container, Shape.BIT_STREAMS, stored.uid, 0)
    wanted = choice.syntax
    if choice.media_type != media.OCTETS:
        of_this_type = compressed and stored.media_type == choice.media_type
        if of_this_type and wanted in (None, ANY_SYNTAX, stored.uid):
            return as_stored
        if wanted in (None, ANY_SYNTAX):
            wanted = media.DEFAULT_SYNTAX.get(choice.media_type) if choice.named else None
        if not wanted or syntaxes.lookup(wanted).media_type != choice.media_type:
            return None
        encoded = Delivery(choice.container, Shape.BIT_STREAMS, wanted, 2)
        return encoded if px.can_encode(layout, pixels, wanted) else None
    if compressed and wanted == stored.uid:
        return as_stored._replace(shape=Shape.VALUE_FIELD) if whole and choice.named else as_stored
    if compressed and stored.codec is not syntaxes.Codec.UNCOMPRESSED:
        by_wildcard = wanted == ANY_SYNTAX and (wildcard_as_stored or not choice.named)
        by_default = not (wanted or choice.named) and px.stays_by_default(layout, pixels)
        if by_wildcard or by_default:
            return as_stored
    if wanted not in (None, ANY_SYNTAX, syntaxes.EXPLICIT) or not px.can_decode(layout, pixels):
        return None
    return Delivery(choice.container, Shape.NATIVE, syntaxes.EXPLICIT, int(compressed))


def refusal(layout: Layout) -> NotAcceptable:
    """Why an instance or its pixels have none of the accepted forms, and what would work."""
    stored, pixels = syntaxes.lookup(layout.syntax), layout.pixels.get("")
    if pixels and px.is_ambiguous(layout, pixels):
        cause = (
            "Its pixels are big endian and wider than 16 bits, whose word order writers disagree on"
        )
    elif pixels and not px.can_decode(layout, pixels):
        cause = f"Its pixels are stored as {stored.uid}, and these can't be decoded"
    elif pixels and not px.fits_native_value(layout, pixels):
        cause = "Uncompressed, its pixels are too long for one value"
    else:
        cause = f"It is stored as {stored.uid}, and only lossless conversions are made"
    own = f", and its frames as {stored.media_type}" if stored.media_type else ""
    return NotAcceptable(
        f"An instance can't be had in any accepted form. {cause}. It can be had as "
        f'multipart/related; type="application/dicom"; transfer-syntax=*{own}.'
    )
