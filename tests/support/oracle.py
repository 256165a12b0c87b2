"""Compares what the gateway says of an instance with pydicom's reading of it."""

import base64
import math
import struct
from xml.etree import ElementTree

import numpy as np
from pydicom import Dataset
from pydicom.dataelem import RawDataElement, convert_raw_data_element

WORD = {"OB": 1, "UN": 1, "OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
NUMBERS = {"DS", "IS", "FD", "FL", "SL", "SS", "SV", "UL", "US", "UV"}
ADDED = {0x00083002}


def is_content(tag):
    return tag & 0xFFFF and tag >> 16 != 2 and tag != 0xFFFCFFFC


def plain(ds):
    """A data set as nested plain values, whatever its encoding was."""
    found = {}
    for element in ds:
        if is_content(element.tag):
            found[int(element.tag)] = _plain(element, ds.original_encoding[1] is False)
    return found


def _plain(element, big=False):
    if element.VR == "SQ":
        return [plain(item) for item in element.value]
    if element.VR in WORD:
        value = element.value or b""
        return np.frombuffer(value, f">u{WORD[element.VR]}").byteswap().tobytes() if big else value
    values = [] if element.is_empty else element.value if element.VM > 1 else [element.value]
    return _values(element.VR, [f"{v:08X}" if element.VR == "AT" else v for v in values])


def _values(vr, values):
    def one(value):
        if value in (None, ""):
            return None
        if vr in ("SV", "UV"):
            return int(value)
        if vr in NUMBERS:
            return "NaN" if math.isnan(float(value)) else float(value)
        if isinstance(value, dict):
            value = "=".join(value.get(g, "") for g in ("Alphabetic", "Ideographic", "Phonetic"))
        if vr == "PN":
            value = "=".join(group.rstrip("^") for group in str(value).split("=")).rstrip("=")
        return str(value).strip() or None

    return [one(value) for value in values]


def from_model(model, fetch, charset=None):
    """DICOM JSON as the same plain values. `fetch` gives the bytes of a bulk reference."""
    assert list(model) == sorted(model)
    charset = model.get("00080005", {}).get("Value", charset)
    found = {}
    for name, attribute in model.items():
        tag, vr = int(name, 16), attribute["vr"]
        assert len(attribute) <= 2
        if tag in ADDED or not is_content(tag):
            continue
        if reference := attribute.get("BulkDataURI") or attribute.get("BulkDataUUID"):
            found[tag] = _from_bytes(tag, vr, fetch(reference), charset)
        elif vr == "SQ":
            found[tag] = [from_model(item, fetch, charset) for item in attribute.get("Value", [])]
        elif vr in WORD:
            found[tag] = base64.b64decode(attribute.get("InlineBinary", ""))
        else:
            found[tag] = _values(vr, attribute.get("Value", []))
    return found


def _from_bytes(tag, vr, data, charset):
    assert data
    if vr in WORD:
        return data
    holder = Dataset()
    holder.SpecificCharacterSet = [term or "" for term in charset or [""]]
    raw = RawDataElement(tag, vr, len(data), data, 0, False, True)
    return _plain(convert_raw_data_element(raw, encoding=holder._character_set))


def references(model):
    """Every bulk reference in DICOM JSON."""
    for attribute in model.values():
        if reference := attribute.get("BulkDataURI") or attribute.get("BulkDataUUID"):
            yield reference
        elif attribute["vr"] == "SQ":
            for item in attribute.get("Value", []):
                yield from references(item)


def xml_to_model(document):
    """The Native DICOM Model as DICOM JSON, read with no code of the gateway's."""
    return _data_set(ElementTree.fromstring(document))


def _data_set(node):
    model = {}
    for child in node:
        tag = child.get("tag")
        if creator := child.get("privateCreator"):
            block = next(
                t for t, a in model.items() if t[:6] == tag[:6] and a["Value"] == [creator]
            )
            tag = tag[:4] + block[6:] + tag[6:]
        model[tag] = attribute = {"vr": child.get("vr")}
        for number, content in enumerate(child, 1):
            kind = content.tag.partition("}")[2]
            if kind == "BulkData":
                [(key, reference)] = content.items()
                attribute[f"BulkData{key.upper()}"] = reference
            elif kind == "InlineBinary":
                attribute[kind] = content.text
            else:
                assert content.get("number") == str(number)
                read = {"Item": _data_set, "PersonName": _name, "Value": lambda value: value.text}
                attribute.setdefault("Value", []).append(read[kind](content))
    return model


def _name(node):
    parts = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
    return {
        group.tag.partition("}")[2]: "^".join(group.findtext(f"{{*}}{part}", "") for part in parts)
        for group in node
    }


def explicit(tag, vr, value, length=None):
    """One attribute, written by hand."""
    length = len(value) if length is None else length
    if vr in (*WORD, "SQ", "UC", "UR", "UT"):
        return struct.pack("<HH2sHI", *divmod(tag, 1 << 16), vr.encode(), 0, length) + value
    return struct.pack("<HH2sH", *divmod(tag, 1 << 16), vr.encode(), length) + value


def implicit(tag, value, length=None):
    return (
        struct.pack("<HHI", *divmod(tag, 1 << 16), len(value) if length is None else length) + value
    )


UNDEFINED = 0xFFFFFFFF
ITEM = 0xFFFEE000
ITEM_END, SEQUENCE_END = implicit(0xFFFEE00D, b""), implicit(0xFFFEE0DD, b"")
