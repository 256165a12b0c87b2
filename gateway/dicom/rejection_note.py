"""Rejection notes: the Key Object Selections by which IHE IOCM withdraws instances."""

from collections.abc import Iterable

from pydicom.uid import KeyObjectSelectionDocumentStorage

from gateway.dicom import tags, values
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.parse.events import Element, Event

_TITLE, _CODE_VALUE, _CODING_SCHEME = 0x0040A043, 0x00080100, 0x00080102
_EVIDENCE, _CONTENT, _REFERENCED_INSTANCE = 0x0040A375, 0x0040A730, 0x00081155
# For quality, for patient safety, for an incorrect worklist entry, and at the end of retention
_TITLES = frozenset({"113001", "113037", "113038", "113039"})
TAGS = frozenset({_EVIDENCE, _CONTENT})
"""The attributes in which a note names instances."""


def is_rejection_note(sop_class: str, found: Record) -> bool:
    return sop_class == KeyObjectSelectionDocumentStorage and any(
        isinstance(code, dict)
        and record.text_of(code, _CODE_VALUE).strip() in _TITLES
        and record.text_of(code, _CODING_SCHEME).strip() == "DCM"
        for code in record.values_of(found, _TITLE)
    )


class References:
    """The collector of the instances that a note names, from the events of its `TAGS`."""

    def __init__(self) -> None:
        self._items: dict[str, str] = {}
        """For each SOP Instance UID, the top-level item that names it first."""
        self._studies: dict[str, str] = {}
        """The study of each item that has one, as those of the evidence do."""

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if type(event) is Element and event.tag in (tags.STUDY, _REFERENCED_INSTANCE):
                item, uid = "/".join(event.parent.split("/")[:2]), values.first(event)
                if uid and event.tag == tags.STUDY:
                    self._studies[item] = uid
                elif uid:
                    self._items.setdefault(uid, item)

    def close(self, own_study: str) -> list[tuple[str, str]]:
        """Return the UIDs of each instance's study and of itself."""
        return [(self._studies.get(item, own_study), uid) for uid, item in self._items.items()]
