"""The test PACS's instances, and its matching of identifiers (PS3.4 C.2.2.2)."""

import re
import struct
from dataclasses import dataclass
from io import BytesIO

from pydicom import Dataset, dcmread
from pydicom.dataelem import DataElement
from pydicom.multival import MultiValue

UNIQUE_KEYS = {
    "PATIENT": "PatientID",
    "STUDY": "StudyInstanceUID",
    "SERIES": "SeriesInstanceUID",
    "IMAGE": "SOPInstanceUID",
}
NOT_KEYS = ("QueryRetrieveLevel", "SpecificCharacterSet", "RetrieveAETitle")
STARRED = ("PatientName", "PatientID", "AccessionNumber", "StudyID")
# Keyword: the level that it sums up, and the attribute whose distinct values it lists or counts.
SUMMARIES = {
    "ModalitiesInStudy": ("STUDY", "Modality"),
    "SOPClassesInStudy": ("STUDY", "SOPClassUID"),
    "NumberOfPatientRelatedStudies": ("PATIENT", "StudyInstanceUID"),
    "NumberOfPatientRelatedSeries": ("PATIENT", "SeriesInstanceUID"),
    "NumberOfPatientRelatedInstances": ("PATIENT", "SOPInstanceUID"),
    "NumberOfStudyRelatedSeries": ("STUDY", "SeriesInstanceUID"),
    "NumberOfStudyRelatedInstances": ("STUDY", "SOPInstanceUID"),
    "NumberOfSeriesRelatedInstances": ("SERIES", "SOPInstanceUID"),
}


@dataclass(eq=False)
class Stored:
    header: Dataset
    sop_class: str
    uid: str
    syntax: str
    data: bytes
    """The data set, without File Meta."""

    @classmethod
    def parse(cls, part10):
        header = dcmread(BytesIO(part10), stop_before_pixels=True)
        list(header.iterall())  # Decode now: pydicom's lazy decoding is not safe across threads.
        position = 132
        while part10[position : position + 2] == b"\x02\x00":
            long = part10[position + 4 : position + 6] in (b"OB", b"UN", b"UR")
            layout = struct.Struct("<8xI" if long else "<6xH")
            position += layout.size + layout.unpack_from(part10, position)[0]
        syntax = header.file_meta.TransferSyntaxUID
        return cls(header, header.SOPClassUID, header.SOPInstanceUID, syntax, part10[position:])

    def key(self, level):
        return self.header.get(UNIQUE_KEYS[level], "")


def select(instances, identifier, pacs):
    """Yield one instance for each entity that matches at the identifier's level."""
    entities, level = {}, identifier.QueryRetrieveLevel
    for instance in instances:
        whose = pacs.studies_by_patient and level == "STUDY" and instance.key("PATIENT")
        entities.setdefault((instance.key(level), whose), instance)
    keys = [key for key in identifier if key.keyword not in (*NOT_KEYS, *pacs.ignored_keys)]
    if (
        pacs.needs_stars
        and level == "STUDY"
        and any(k.is_empty for k in keys if k.keyword in STARRED)
    ):
        return
    keys = [key for key in keys if not key.is_empty]
    if pacs.compares_bytes and not all(str(key.value).isascii() for key in keys):
        return
    for instance in entities.values():
        if all(_matches(key, _value(key, instance, instances), pacs) for key in keys):
            yield instance


def answer(instance, instances, identifier, omitted=()):
    result = Dataset()
    if "SpecificCharacterSet" in instance.header:
        result.SpecificCharacterSet = instance.header.SpecificCharacterSet
    result.QueryRetrieveLevel = identifier.QueryRetrieveLevel
    for key in identifier:
        if key.keyword not in (*NOT_KEYS, *omitted):
            result.add(_value(key, instance, instances))
    return result


def values(element):
    if element.is_empty:
        return []
    return list(element.value) if isinstance(element.value, MultiValue) else [element.value]


def _value(key, instance, instances):
    if key.keyword in SUMMARIES:
        level, keyword = SUMMARIES[key.keyword]
        family = (i for i in instances if i.key(level) == instance.key(level))
        distinct = sorted({i.header.get(keyword) for i in family} - {None, ""})
        return DataElement(key.tag, key.VR, len(distinct) if key.VR == "IS" else distinct)
    if key.keyword == "AvailableTransferSyntaxUID":
        return DataElement(key.tag, key.VR, instance.syntax)
    if key.tag in instance.header:
        return instance.header[key.tag]
    return DataElement(key.tag, key.VR, None)


def _matches(key, element, pacs):
    if key.VR == "SQ":
        wanted = [inner for inner in key.value[0] if not inner.is_empty]
        return not wanted or any(
            all(inner.tag in item and _matches(inner, item[inner.tag], pacs) for inner in wanted)
            for item in element.value
        )
    held = [str(value) for value in values(element)] or [""]
    vr = "LO" if key.VR == "UI" and pacs.uid_wildcards else key.VR
    read = values(key)[: pacs.uids_read]
    return any(_fits(vr, str(wanted), value) for wanted in read for value in held)


def _fits(vr, wanted, value):
    if vr in ("DA", "TM", "DT"):
        low, dash, high = wanted.partition("-")
        high = high if dash else low
        return bool(value) and low <= value and value[: len(high)] <= high
    if vr in ("IS", "DS"):
        return bool(value) and float(wanted) == float(value)
    if vr == "UI":
        return wanted == value
    pattern = re.escape(wanted).replace(r"\*", ".*").replace(r"\?", ".")
    return bool(re.fullmatch(pattern, value, re.IGNORECASE if vr == "PN" else 0))
