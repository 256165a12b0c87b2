"""Decides the transfer syntax and character set of an instance, and what that changes in it."""

from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple

from gateway import limits
from gateway.archive import Instance
from gateway.dicom import codecs, filters, part10, syntaxes, tags, values, vr
from gateway.dicom.bulk import BulkRules
from gateway.dicom.charsets import Charset
from gateway.dicom.events import Element, Encapsulated, Event
from gateway.dicom.image import Image
from gateway.dicom.layout import Layout, Pixels
from gateway.payload import pixels as px
from gateway.payload.negotiation import ANY_SYNTAX, Choice

_OFFSET_TABLES = (tags.EXTENDED_OFFSETS, tags.EXTENDED_LENGTHS, tags.ENCAPSULATED_LENGTH)


class Conversion(NamedTuple):
    syntax: str
    charset: Charset | None
    verbatim: bool
    """Whether the stored file already is the answer."""
    effort: int

    def pixel_syntax(self, layout: Layout, pixels: Pixels) -> str:
        """The syntax of one value. Beside pixels that we compress, an icon goes uncompressed."""
        if self.syntax == layout.syntax:
            return self.syntax if pixels.encapsulated else syntaxes.EXPLICIT
        return syntaxes.EXPLICIT if pixels.value.parent else self.syntax


def fit(layout: Layout, choice: Choice) -> Conversion | None:
    """How to meet a choice of `application/dicom`, if it can be met."""
    stored, wanted = layout.syntax, choice.syntax
    if wanted in (syntaxes.IMPLICIT, syntaxes.BIG_ENDIAN):
        return None  # These are banned from DICOMweb, and only `*` brings an original.
    if wanted is None:
        stays = any(px.stays_by_default(layout, pixels) for pixels in layout.pixels.values())
        wanted = stored if stays else syntaxes.EXPLICIT
    if wanted not in (ANY_SYNTAX, stored):
        return convert(layout, wanted, choice.charset)
    if not choice.charset and (layout.conformant or wanted == ANY_SYNTAX):
        return Conversion(stored, None, verbatim=True, effort=0)
    if rewritten := convert(layout, layout.available_syntax, choice.charset):
        return rewritten if wanted in (ANY_SYNTAX, rewritten.syntax) else _as_it_is(layout, choice)
    return None if choice.syntax == syntaxes.EXPLICIT else _as_it_is(layout, choice)


def _as_it_is(layout: Layout, choice: Choice) -> Conversion | None:
    return None if choice.charset else Conversion(layout.syntax, None, verbatim=True, effort=0)


def convert(layout: Layout, syntax: str, charset: Charset | None) -> Conversion | None:
    """How to write the data set anew in `syntax`, if that can be done without loss."""
    plan = Conversion(syntax, charset, verbatim=False, effort=1)
    if syntax == layout.syntax != syntaxes.EXPLICIT:
        return plan._replace(effort=0)
    if syntax != syntaxes.EXPLICIT and syntax not in codecs.ENCODABLE:
        return None
    for pixels in layout.pixels.values():
        if syntax != syntaxes.EXPLICIT and not pixels.value.parent:
            possible = px.can_encode(layout, pixels, syntax)
        else:
            possible = px.can_decode(layout, pixels) and px.fits_native_value(layout, pixels)
        if not possible:
            return None
    return plan if syntax == syntaxes.EXPLICIT else plan._replace(effort=2)


async def file_meta(instance: Instance, syntax: str) -> list[Element]:
    layout = instance.layout
    stored, _ = await part10.read_meta(instance.source, layout.header.meta_offset)
    return part10.file_meta(layout.sop_class, layout.target.instance, syntax, stored.values())


async def events(
    instance: Instance, plan: Conversion, rules: BulkRules
) -> AsyncIterator[list[Event]]:
    """The data set as it is after a conversion, with its pixels still to be converted."""

    def skips(tag: int, name: str, length: int) -> bool:
        recoded = plan.charset and name in vr.TEXT and length <= limits.INLINE_VALUE_BYTES
        return not recoded and rules.is_bulk(tag, name, length)

    def changed(batch: list[Event]) -> list[Event]:
        return [filters.recode(e, plan.charset) for e in batch] if plan.charset else batch

    amend, known = filters.Amend(dict(_edits(instance.layout, plan, ""))), {""}

    def note_icons() -> None:
        for parent in instance.layout.pixels.keys() - known:
            amend.within(parent, dict(_edits(instance.layout, plan, parent)))
            known.add(parent)

    note_icons()
    async for batch in instance.events(skips):
        cut = next((n + 1 for n, e in enumerate(batch) if e.tag in tags.PIXELS and not e.parent), 0)
        if cut:
            yield changed(amend(batch[:cut]))
            await instance.described()  # Only now are the icons that follow known.
            note_icons()
        yield changed(amend(batch[cut:]))
    yield changed(amend.close())


def _edits(layout: Layout, plan: Conversion, parent: str) -> Iterator[tuple[int, Element | None]]:
    if plan.charset and not parent:
        yield tags.CHARACTER_SET, values.text(tags.CHARACTER_SET, plan.charset.term)
    if not (pixels := layout.pixels.get(parent)):
        return
    syntax = plan.pixel_syntax(layout, pixels)
    if syntax == (layout.syntax if isinstance(pixels.value, Encapsulated) else syntaxes.EXPLICIT):
        return
    image = px.native_image(layout, pixels)
    image = image if syntax == syntaxes.EXPLICIT else codecs.encoded_image(syntax, image)
    yield from ((element.tag, element) for element in _describing(image, pixels.image, parent))
    yield from ((tag, None) for tag in _OFFSET_TABLES)
    stored = syntaxes.lookup(layout.syntax)
    # JPEG's lossy processes always lose. The other syntaxes that may, also may not.
    lost = stored.lossy and (stored.codec is syntaxes.Codec.JPEG or not layout.said_lossless)
    if lost and pixels.encapsulated and not parent:
        yield tags.LOSSY_COMPRESSION, values.text(tags.LOSSY_COMPRESSION, "01")


def _describing(image: Image, before: Image, parent: str) -> Iterator[Element]:
    if image.photometric:
        yield values.text(tags.PHOTOMETRIC, image.photometric, parent)
    if image.samples > 1:
        yield values.unsigned(tags.PLANAR, image.planar, parent)
    if image.bits_stored != before.bits_stored:
        yield values.unsigned(tags.BITS_STORED, image.bits_stored, parent)
        yield values.unsigned(tags.HIGH_BIT, image.bits_stored - 1, parent)
