"""What the scanner finds in a data set, in the order of its bytes.

Each event says where it is. `parent` is the path of the item that holds it, such as
`00880200/1/`, and is empty at the top level. So a consumer needs no stack of its own.
"""

import msgspec


class Located(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """The base of all events: an attribute's tag, and the path of the item that holds it."""

    parent: str
    tag: int

    @property
    def path(self) -> str:
        """The attribute's path as it ends a BulkDataURI, such as `00880200/1/7FE00010`."""
        return f"{self.parent}{self.tag:08X}"


class Element(Located, frozen=True, gc=False):
    """An attribute with its value, little endian whatever the file is."""

    vr: str
    value: bytes
    charset: bytes = b""
    """The Specific Character Set in force, as stored."""


class Bulk(Located, frozen=True, gc=False):
    """An attribute whose value the scanner skipped, with its position in the data."""

    vr: str
    offset: int
    length: int
    word: int
    """The size of the words whose bytes are in big endian order, or 1."""


class Encapsulated(Located, frozen=True, gc=False):
    """The start of compressed pixels. Fragments follow, the offset table first (PS3.5 A.4)."""

    offset: int

    @property
    def vr(self) -> str:
        """The VR, which is always OB, though some writers state OW."""
        return "OB"


class Fragment(Located, frozen=True, gc=False):
    """One item of encapsulated pixels: its position, and the bytes at its two ends."""

    offset: int
    length: int
    head: bytes
    """Its first bytes; all of them if it is a Basic Offset Table."""
    tail: bytes


class EncapsulatedEnd(Located, frozen=True, gc=False):
    """The end of compressed pixels."""

    offset: int
    """Where the closing delimiter starts."""


class Sequence(Located, frozen=True, gc=False):
    """The start of a sequence. Its items follow."""


class SequenceEnd(Located, frozen=True, gc=False):
    """The end of a sequence."""


class Item(Located, frozen=True, gc=False):
    """The start of an item of the sequence `tag`. Items are numbered from 1."""

    number: int

    @property
    def inside(self) -> str:
        """The `parent` of this item's attributes."""
        return f"{self.parent}{self.tag:08X}/{self.number}/"


class ItemEnd(Item, frozen=True, gc=False):
    """The end of an item."""


class JsonItems(Item, frozen=True, gc=False):
    """Whole items from `number` on, as JSON, in place of their events.

    Only a scanner that was given an `ItemShortcut` makes these.
    """

    text: bytes


Value = Element | Bulk | Encapsulated
"""The events that a BulkDataURI can name."""
Event = Value | Fragment | EncapsulatedEnd | Sequence | SequenceEnd | Item
