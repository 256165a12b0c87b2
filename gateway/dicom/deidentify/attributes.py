"""The filter that de-identifies a data set's events, at every depth."""

import re
from collections.abc import Iterable
from contextlib import suppress

from pydicom.uid import UID

from gateway import limits
from gateway.dicom import tags, values, vr
from gateway.dicom.deidentify import forms, icc, safe
from gateway.dicom.deidentify.profile import Action, Profile
from gateway.dicom.deidentify.pseudonyms import PatientPseudonym, Pseudonyms
from gateway.dicom.deidentify.screening import Withheld
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.parse.events import (
    Bulk,
    Element,
    Encapsulated,
    Event,
    Item,
    Sequence,
    SequenceEnd,
)
from gateway.dicom.query import levels
from gateway.errors import Damaged

_CODE_VALUE, _CODING_SCHEME = 0x00080100, 0x00080102
_LOCAL_SCHEME = b"99DEID"
_IDENTITY = frozenset({tags.STUDY, tags.SERIES, tags.SOP_INSTANCE})
_ORDINALS = tags.tags_of("SeriesNumber AcquisitionNumber InstanceNumber")
_STANDARD_UID = re.compile(r"1\.2\.840\.10008(\.\d{1,5}){1,9}", re.ASCII)
_SMALL_NUMBER = re.compile(r"\d{1,3}", re.ASCII)
_STRINGS = vr.TEXT | vr.ASCII
_VALUE_UNUSED = frozenset({Action.REMOVE, Action.EMPTY, Action.DUMMY, Action.PATIENT})
_KEEPING = frozenset({Action.KEEP, Action.VERBATIM})


class Deidentifier:
    """A filter that applies a profile to the events of one data set, in order. Then call `close`.

    It holds at most one attribute between batches. The only pixels that it passes are those at the
    top level, as their one `Bulk` or `Encapsulated` event. Cleaning those is the caller's job, and
    so is cleaning an ICC profile that is `Bulk`.
    """

    def __init__(
        self,
        profile: Profile,
        pseudonyms: Pseudonyms,
        patient: PatientPseudonym,
        *,
        has_content: bool = False,
        additions: Record | None = None,
    ) -> None:
        """`additions` replace top-level attributes. `has_content` is for a class in `allow`."""
        self._profile = profile
        self._pseudonyms = pseudonyms
        self._patient = patient
        self._kept_sequences = _KEEPING | {Action.CONTENT} if has_content else _KEEPING
        self._additions = sorted((additions or {}).items(), reverse=True)
        self._due = sorted((int(name, 16) for name in additions or ()), reverse=True)
        self._replaced = frozenset(self._due)
        self._dropping: SequenceEnd | None = None
        self._code_value: Element | None = None  # It waits for its coding scheme.
        self._public_code: str | None = None  # the path of the latest item with a public scheme

    def skips(self, tag: int, name: str, length: int) -> bool:
        """Return whether the scanner may leave a value unread."""
        action = self._profile.action(tag)
        if action in _VALUE_UNUSED or length > limits.INLINE_VALUE_BYTES:
            return True
        return length > limits.KIB and (action is Action.VERBATIM or name not in _STRINGS)

    def __call__(self, events: Iterable[Event]) -> list[Event]:
        cleaned: list[Event] = []
        for event in events:
            if self._dropping:
                self._dropping = None if event == self._dropping else self._dropping
                continue
            if self._code_value or event.tag == _CODING_SCHEME:
                cleaned += self._settle_code(event)
            while self._due and not event.parent and self._due[-1] <= event.tag:
                cleaned += self._next_addition()
            if isinstance(event, Item | SequenceEnd):
                cleaned.append(event)
            elif isinstance(event, Sequence):
                cleaned += self._sequence(event)
            elif event.tag in tags.PIXELS:
                if not event.parent and isinstance(event, Bulk | Encapsulated):
                    cleaned.append(event)
            elif isinstance(event, Element | Bulk) and (kept := self._attribute(event)):
                cleaned.append(kept)
        return cleaned

    def close(self) -> list[Event]:
        rest = self._settle_code(None)
        while self._due:
            rest += self._next_addition()
        return rest

    def record(self, real: Record) -> Record:
        """Return a whole record de-identified, without any attribute that can't be read."""
        events: list[Event] = []
        for name in sorted(real):
            with suppress(Damaged):
                events += list(record.to_events({name: real[name]}))
        return record.from_events(self(events) + self.close())

    def _next_addition(self) -> Iterable[Event]:
        self._due.pop()
        return record.to_events(dict([self._additions.pop()]))

    def _action(self, event: Event) -> Action:
        is_replaced = not event.parent and event.tag in self._replaced
        return Action.REMOVE if is_replaced else self._profile.action(event.tag)

    def _sequence(self, start: Sequence) -> list[Event]:
        action, end = self._action(start), SequenceEnd(start.parent, start.tag)
        is_sequence = vr.listed(start.tag) == "SQ"
        if action in self._kept_sequences and (is_sequence or action is Action.VERBATIM):
            return [start]
        self._dropping = end
        return [start, end] if action is Action.EMPTY and is_sequence else []

    def _settle_code(self, following: Event | None) -> list[Event]:
        """Note whether an item's coding scheme is public, and release its Code Value."""
        if isinstance(following, Element) and following.tag == _CODING_SCHEME:
            is_public = following.value.strip(b"\0 ").decode("latin-1") in safe.CODING_SCHEMES
            self._public_code = following.parent if is_public else None
        held, self._code_value = self._code_value, None
        return [Element(held.parent, held.tag, held.vr, self._code(held))] if held else []

    def _attribute(self, found: Element | Bulk) -> Element | Bulk | None:
        action = self._action(found)
        if action is Action.REMOVE:
            return None
        if action is Action.VERBATIM:
            return found
        listed = vr.listed(found.tag)
        if listed == "SQ":
            return None
        if action in _VALUE_UNUSED:
            value = self._replacement(action, listed, found)
            return Element(found.parent, found.tag, listed, value)
        if not (name := _trusted_vr(listed, found.vr)):
            return None
        if name not in _STRINGS:
            return _binary(found)
        if isinstance(found, Bulk):
            raise Withheld("it has a value that is too long to check")
        element = Element(found.parent, found.tag, name, found.value, found.charset)
        if action is Action.CODE and found.tag == _CODE_VALUE:
            self._code_value = element
            return None
        return Element(found.parent, found.tag, name, self._text(action, element), found.charset)

    def _replacement(self, action: Action, name: str, found: Element | Bulk) -> bytes:
        if action is Action.PATIENT:
            return self._patient.pseudonym.encode()
        is_empty = isinstance(found, Element) and not found.value.strip(b"\0 ")
        return b"" if action is Action.EMPTY or is_empty else forms.dummy(name)

    def _text(self, action: Action, element: Element) -> bytes:
        if action is Action.SHIFT:
            return forms.shifted(element.vr, element.value, self._patient.days)
        if action is Action.CODE:
            return self._code(element)
        if element.tag == levels.TIMEZONE:
            return forms.utc_offset(element.value)
        if element.tag in _ORDINALS:
            return forms.ordinal(element.value)
        if action is Action.KEEP and element.vr == "CS" and _decides_meaning(element.tag):
            return forms.checked(element.vr, element.value.upper())
        if action is Action.KEEP:
            return forms.checked(element.vr, element.value)
        replace = self._uid if element.vr == "UI" else self._token
        texts = (text and replace(action, element.tag, text) for text in values.strings(element))
        return "\\".join(texts).encode()

    def _uid(self, action: Action, tag: int, uid: str) -> str:
        if action is Action.CLASS_UID:
            is_public = bool(_STANDARD_UID.fullmatch(uid)) or uid in self._profile.allow
        else:  # Atlases' frames of reference and the standard's palettes have well-known UIDs.
            is_well_known = bool(_STANDARD_UID.fullmatch(uid) and UID(uid, 0).keyword)
            is_public = is_well_known and tag not in _IDENTITY
        return uid if is_public else self._pseudonyms.uid(uid)

    def _token(self, action: Action, _: int, text: str) -> str:
        is_harmless = action is Action.LABEL and _SMALL_NUMBER.fullmatch(text.strip())
        return text if is_harmless else self._pseudonyms.token("text", text.strip())

    def _code(self, element: Element) -> bytes:
        if self._public_code == element.parent or not element.value:
            return forms.checked(element.vr, element.value)
        if element.tag == _CODE_VALUE:
            return self._pseudonyms.token("code", values.first(element)).encode()
        return _LOCAL_SCHEME if element.tag == _CODING_SCHEME else forms.DUMMY_TEXT


def _binary(found: Element | Bulk) -> Element | Bulk | None:
    """Return what stays of numbers or bytes that the profile keeps."""
    if isinstance(found, Element) and found.tag == icc.PROFILE:
        return Element(found.parent, found.tag, found.vr, icc.cleaned_value(found.value))
    if isinstance(found, Element) and forms.is_misplaced_text(found.tag, found.vr, found.value):
        return None
    length = found.length if isinstance(found, Bulk) else len(found.value)
    return None if forms.overruns(found.tag, found.vr, length) else found


def _decides_meaning(tag: int) -> bool:
    """Return whether a code string says how to read text or pixels, even in the wrong case."""
    return tag == tags.CHARACTER_SET or tag >> 16 == tags.PHOTOMETRIC >> 16


def _trusted_vr(listed: str, stored: str) -> str | None:
    """Return the VR by which to check a value, or None if it is not what its tag stands for."""
    if stored in listed.split(" or ") or (stored in vr.NUMERIC and listed[:2] in vr.NUMERIC):
        return stored
    if listed in _STRINGS:
        return listed if stored in _STRINGS else None
    is_lookup_table = {stored, listed[-2:]} <= {"OB", "OW", "US", "SS"} and "OW" in listed
    return stored if is_lookup_table else None
