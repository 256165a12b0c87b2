"""Events to the Native DICOM Model (PS3.19 A.1), a batch at a time."""

import re
from base64 import b64encode
from collections.abc import Iterable
from functools import lru_cache

from pydicom.datadict import keyword_for_tag

from gateway.dicom import tags, values, vr
from gateway.dicom.charsets import UTF_8, Charset
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.models.json_model import Refer
from gateway.dicom.parse.events import (
    Bulk,
    Element,
    Encapsulated,
    Event,
    Item,
    ItemEnd,
    Sequence,
    SequenceEnd,
    Value,
)
from gateway.errors import NotAcceptable

NAMESPACE = "http://dicom.nema.org/PS3.19/models/NativeDICOM"
NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")

_FORBIDDEN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A parser would turn a bare carriage return into a line feed.
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"})


class XmlWriter:
    """Writes one data set as one document.

    XML has no way to write most control characters. They become U+FFFD, unless the document
    must be `exact`: then the whole value goes as UN, whose bytes a reader can restore.
    """

    def __init__(
        self, rules: BulkRules, refer: Refer, charset: Charset = UTF_8, *, exact: bool = False
    ) -> None:
        self._rules = rules
        self._refer = refer
        self._charset = charset
        self._exact = exact
        self._creators: list[dict[int, str]] = [{}]  # for each open data set, by block
        self._pieces = [
            f'<?xml version="1.0" encoding="{charset.name.upper()}"?>\n'
            f'<NativeDicomModel xmlns="{NAMESPACE}" xml:space="preserve">'
        ]

    def write(self, events: Iterable[Event]) -> bytes:
        pieces, self._pieces = self._pieces, []
        for event in events:
            if isinstance(event, Element | Bulk | Encapsulated):
                pieces.append(self._attribute(event))
            elif isinstance(event, Sequence):
                pieces.append(self._opening(event.tag, "SQ"))
            elif isinstance(event, SequenceEnd):
                pieces.append("</DicomAttribute>")
            elif isinstance(event, ItemEnd):
                self._creators.pop()
                pieces.append("</Item>")
            elif isinstance(event, Item):
                self._creators.append({})
                pieces.append(f'<Item number="{event.number}">')
        try:
            return "".join(pieces).encode(self._charset.name)
        except UnicodeEncodeError:
            raise NotAcceptable(
                f"Some text can't be written in {self._charset.name}. Ask for charset=utf-8."
            ) from None

    def close(self) -> bytes:
        return self.write(()) + b"</NativeDicomModel>"

    def _attribute(self, value: Value) -> str:
        representation = value.vr
        if not isinstance(value, Element) or self._rules.is_bulk(
            value.tag, value.vr, len(value.value)
        ):
            kind, reference = self._refer(value)
            content = f'<BulkData {kind.lower()}="{_escape(reference)}"/>'
        elif value.vr in vr.BINARY:
            content = _binary(value.value)
        else:
            texts = values.strings(value)
            if texts and tags.is_private_creator(value.tag):
                self._note_creator(value.tag, texts[0])
            if self._exact and any(map(_FORBIDDEN.search, texts)):
                representation, content = "UN", _binary(value.value)
            else:
                write = _name if value.vr == "PN" else _value
                content = "".join([write(n, text) for n, text in enumerate(texts, 1)])
        return f"{self._opening(value.tag, representation)}{content}</DicomAttribute>"

    def _note_creator(self, tag: int, creator: str) -> None:
        """Record a private block's creator. A second block of that creator keeps its own tags."""
        group, known = tag & 0xFFFF0000, self._creators[-1]
        if all(known.get(group | block << 8) != creator for block in range(0x10, tag & 0xFF)):
            known[group | (tag & 0xFF) << 8] = creator

    def _opening(self, tag: int, representation: str) -> str:
        if creator := self._creators[-1].get(tag & 0xFFFFFF00):
            name = f'tag="{tag & 0xFFFF00FF:08X}" privateCreator="{_escape(creator)}"'
        else:
            name = _public_name(tag)
        return f'<DicomAttribute {name} vr="{representation}">'


@lru_cache(maxsize=4096)
def _public_name(tag: int) -> str:
    keyword = "" if tag & 0x10000 else keyword_for_tag(tag)
    return f'tag="{tag:08X}" keyword="{keyword}"' if keyword else f'tag="{tag:08X}"'


def _escape(text: str) -> str:
    return _FORBIDDEN.sub("\ufffd", text).translate(_ESCAPES)


def _binary(value: bytes) -> str:
    return f"<InlineBinary>{b64encode(value).decode()}</InlineBinary>" if value else ""


def _value(number: int, text: str) -> str:
    return f'<Value number="{number}">{_escape(text)}</Value>'


def _name(number: int, name: str) -> str:
    groups = ""
    for group, text in values.name_groups(name).items():
        parts = zip(NAME_PARTS, text.split("^", 4), strict=False)
        content = "".join(f"<{part}>{_escape(word)}</{part}>" for part, word in parts if word)
        groups += f"<{group}>{content}</{group}>"
    return f'<PersonName number="{number}">{groups}</PersonName>'
