"""The XML with which a bucket answers, as dicts of text."""

from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

Fields = dict[str, Any]
"""An element's children by name. One that is repeated is a list, and so never passes for text."""

_GROUPS = frozenset({"CommonPrefixes", "Contents", "Error"})
_NUMBERS_AND_FLAGS = frozenset({"IsTruncated", "Size"})


def parse_document(document: bytes | bytearray) -> Fields | None:
    """Return the fields of a document's root, or None unless it is empty or well formed.

    The groups, such as Contents, are always lists of fields.
    """
    # A DTD's entities could expand without bound. With NULs, expat would read one in UTF-16.
    if b"<!DOCTYPE" in document or b"\0" in document:
        return None
    try:
        root = ElementTree.fromstring(document or b"<_/>", ElementTree.XMLParser(encoding="utf-8"))
    except ElementTree.ParseError:
        return None
    return _fields(root, _GROUPS)


def _fields(element: ElementTree.Element, groups: frozenset[str] = frozenset()) -> Fields:
    found = defaultdict[str, list[Fields | str]](list)
    for child in element:
        name, text = child.tag.rpartition("}")[2], child.text or ""
        if name in groups:
            found[name].append(_fields(child))
        else:  # In a key, spaces count.
            found[name].append(text.strip() if name in _NUMBERS_AND_FLAGS else text)
    return {name: each if name in groups or each[1:] else each[0] for name, each in found.items()}
