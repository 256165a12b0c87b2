"""Events to the DICOM JSON Model (PS3.18 F.2), a batch at a time."""

import re
from base64 import b64encode
from collections.abc import Callable, Iterable
from functools import lru_cache

from msgspec.json import encode

from gateway.dicom import values, vr
from gateway.dicom.describe.bulk import BulkRules
from gateway.dicom.parse.events import (
    Element,
    Event,
    Item,
    ItemEnd,
    JsonItems,
    Sequence,
    SequenceEnd,
    Value,
)
from gateway.dicom.parse.scanner import ALWAYS_READ

BASE = b"\0"
"""Stands for the start of each BulkDataURI in ready-made JSON, where no NUL can occur."""

Refer = Callable[[Value], tuple[str, str]]
"""A function that gives a bulk value's kind of reference, `URI` or `UUID`, and the reference."""

_EXACT_IN_JAVASCRIPT = 1 << 53
# Values that `_value` would leave as they are. One match for all halves the time of a position.
_JSON_NUMBER = r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?"
_JSON_NUMBERS = re.compile(rf"{_JSON_NUMBER}(?:\\{_JSON_NUMBER})*")


class JsonWriter:
    """Writes one data set as one JSON object. It takes the events in order, and then `close`.

    It holds no values between batches. Without `refer`, each BulkDataURI starts with `BASE`.
    """

    def __init__(self, rules: BulkRules, refer: Refer | None = None) -> None:
        self._rules = rules
        self._refer = refer
        self._separator = b"{"

    def write(self, events: Iterable[Event]) -> bytes:
        pieces: list[bytes] = []
        separator, inline = self._separator, min(self._rules.shortest, ALWAYS_READ)
        for event in events:
            if type(event) is Element and len(event.value) <= inline:
                pieces += (
                    separator,
                    remembered_member(event.tag, event.vr, event.value, event.charset),
                )
            elif type(event) is Sequence:
                pieces += separator, b'"%08X":{"vr":"SQ"' % event.tag
                separator = b""
                continue
            elif type(event) is Item:
                pieces.append(b",{" if event.number > 1 else b',"Value":[{')
                separator = b""
                continue
            elif type(event) is ItemEnd:
                pieces.append(b"}")
            elif type(event) is SequenceEnd:
                pieces.append(b"]}" if separator else b"}")
            elif type(event) is JsonItems:
                pieces += b"," if event.number > 1 else b',"Value":[', event.text
            elif isinstance(event, Value):
                pieces += separator, self._attribute(event)
            separator = b","
        self._separator = separator
        return b"".join(pieces)

    def close(self) -> bytes:
        return b"{}" if self._separator == b"{" else b"}"

    def _attribute(self, value: Value) -> bytes:
        if isinstance(value, Element) and not self._rules.is_bulk(
            value.tag, value.vr, len(value.value)
        ):
            return member(value)
        if self._refer:
            kind, reference = self._refer(value)
            link = b'"BulkData%s":%s' % (kind.encode(), encode(reference))
        else:
            link = b'"BulkDataURI":"%s%s"' % (BASE, value.path.encode())
        return b'"%08X":{"vr":"%s",%s}' % (value.tag, value.vr.encode(), link)


@lru_cache(maxsize=8192)
def remembered_member(tag: int, representation: str, value: bytes, charset: bytes) -> bytes:
    """Return one attribute's JSON. It is cached, since most attributes repeat across a series."""
    return member(Element("", tag, representation, value, charset))


def member(element: Element) -> bytes:
    """Return one attribute with its value inline, as `"tag":{...}`."""
    opening = b'"%08X":{"vr":"%s"' % (element.tag, element.vr.encode())
    if element.value and element.vr in vr.BINARY:
        return b'%s,"InlineBinary":"%s"}' % (opening, b64encode(element.value))
    texts = values.strings(element)
    if not texts:
        return opening + b"}"
    if element.vr in vr.NUMERIC and _JSON_NUMBERS.fullmatch(joined := "\\".join(texts)):
        return b'%s,"Value":[%s]}' % (opening, joined.replace("\\", ",").encode())
    return b'%s,"Value":[%s]}' % (opening, b",".join([_value(element.vr, t) for t in texts]))


def _value(representation: str, text: str) -> bytes:
    if representation == "PN":
        return encode(values.name_groups(text) or None)
    if representation in ("SV", "UV") and abs(int(text)) > _EXACT_IN_JAVASCRIPT:
        return encode(text)
    if representation in vr.NUMERIC and (number := values.decimal(text)):
        return number.encode()
    # What is no JSON number, such as NaN or a scanner's junk, stays text.
    return encode(text or None)
