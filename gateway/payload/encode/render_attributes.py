"""Gathers the attributes that say how an instance's frames should look."""

from io import BytesIO

from pydicom import Dataset
from pydicom.filereader import read_dataset

from gateway import limits
from gateway.archive.instance import Instance
from gateway.dicom import tags
from gateway.dicom.parse.events import Element, Event, Item, ItemEnd, Sequence, SequenceEnd
from gateway.dicom.parse.scanner import UNDEFINED
from gateway.dicom.pixels.render.attributes import ATTRIBUTES, FUNCTIONAL_GROUPS
from gateway.dicom.write import encoder

_PER_FRAME = f"{tags.PER_FRAME_GROUPS:08X}/"
_OPENING = encoder.header(tags.PER_FRAME_GROUPS, "SQ", UNDEFINED)
_OPENING += encoder.bare_header(tags.ITEM, UNDEFINED)
_CLOSING = encoder.bare_header(tags.ITEM_END, 0) + encoder.SEQUENCE_END
_IMAGE_PIXEL_GROUP = 0x0028


class RenderAttributes:
    """The attributes that rendering reads, for every frame of one instance.

    It takes the data set's events once, in order, and doesn't change afterwards. Frames mostly look
    alike, so each distinct item of the per-frame functional groups is kept only once.
    """

    def __init__(self) -> None:
        self._common = bytearray()
        self._distinct: dict[bytes, bytes] = {}
        self._of_frame: list[bytes] = []
        self._item = bytearray()
        self._keeping = False

    def add(self, event: Event) -> None:
        if not isinstance(event, Element | Sequence | SequenceEnd | Item):
            return
        if event.parent.startswith(_PER_FRAME):
            if event.parent.count("/") == 2:
                self._keeping = event.tag in FUNCTIONAL_GROUPS
            if self._keeping:
                self._item += encoder.encode(event)
        elif event.tag != tags.PER_FRAME_GROUPS or event.parent:
            self._common += encoder.encode(event)
        elif isinstance(event, ItemEnd):
            item, self._item = bytes(self._item), bytearray()
            self._of_frame.append(self._distinct.setdefault(item, item))

    def attributes(self, index: int) -> Dataset:
        """Return one frame's attributes, in the form that `gateway.dicom.pixels.render` takes."""
        known = index < len(self._of_frame)
        own = _OPENING + self._of_frame[index] + _CLOSING if known else b""
        return read_dataset(
            BytesIO(self._common + own), is_implicit_VR=False, is_little_endian=True
        )


async def render_attributes_of(instance: Instance) -> RenderAttributes:
    """Return the instance's appearance, which is kept while a viewer steps through its frames."""
    found: RenderAttributes | None = instance.memos.get(RenderAttributes)
    if not found:
        found = RenderAttributes()
        async for events in instance.select(ATTRIBUTES, _skips, max(ATTRIBUTES)):
            for event in events:
                found.add(event)
        instance.memos[RenderAttributes] = found
    return found


def _skips(tag: int, _: str, length: int) -> bool:
    """Return whether to skip a long value. Only lookup tables and colour profiles are read."""
    return tag >> 16 != _IMAGE_PIXEL_GROUP or length > limits.INLINE_VALUE_BYTES
