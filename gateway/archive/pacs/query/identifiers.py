"""The identifiers of C-FIND, C-GET and C-MOVE, to and from records."""

from msgspec.structs import replace

from gateway.config.pacs import Pacs
from gateway.dicom import charsets, tags
from gateway.dicom.describe.layout import Target
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.parse.events import Element, Event, Sequence, SequenceEnd
from gateway.dicom.parse.scanner import Encoding, Scanner
from gateway.dicom.query import Level
from gateway.dicom.syntaxes import IMPLICIT
from gateway.dicom.write import reencode

LEVEL = 0x00080052
_NAMES = {Level.STUDY: "STUDY", Level.SERIES: "SERIES", Level.INSTANCE: "IMAGE"}


def unique_keys(level: Level, target: Target) -> Record:
    """Return Query/Retrieve Level, and the unique keys down to that level (PS3.4 C.4.1.2.1)."""
    keys = record.attribute(LEVEL, _NAMES[level])
    for above, uid in zip(Level, target[: level + 1], strict=False):
        keys |= record.attribute(above.uid, *filter(None, [uid]))
    return keys


def return_keys(*wanted: int) -> Record:
    """Return empty keys, which match anything and ask for the attributes' values."""
    return {name: empty for tag in wanted for name, empty in record.attribute(tag).items()}


def count_of(found: Record, tag: int) -> int | None:
    """Return a positive count, or None. Some archives send 0 for a count that they don't keep."""
    number = next(iter(record.values_of(found, tag)), None)
    return number if isinstance(number, int) and number > 0 else None


class Identifiers:
    """The encoder and decoder of identifiers, in the character sets of one PACS."""

    def __init__(self, settings: Pacs) -> None:
        self._charset = charsets.writable(settings.query_charset) or charsets.UTF_8
        self._fallback = settings.fallback_charset.encode()

    def can_write(self, text: str) -> bool:
        """Return whether the character set of our queries can represent a text."""
        return text.encode(self._charset.name, "ignore").decode(self._charset.name) == text

    def encode(self, keys: Record, syntax: str) -> bytes:
        """Return an identifier. Sequences go empty, which asks for all that they hold."""
        events = record.to_events(keys, charset=self._charset.name)
        # An empty sequence is one header, with a length of 0.
        elements = (
            Element("", event.tag, "SQ", b"") if isinstance(event, Sequence) else event
            for event in events
            if not isinstance(event, SequenceEnd)
        )
        return b"".join(reencode.encode(each, implicit=syntax == IMPLICIT) for each in elements)

    def declaration(self) -> Record:
        """Return the Specific Character Set key for a query.

        Some archives name the character set of a response only if the request names one.
        """
        return record.attribute(tags.CHARACTER_SET, self._charset.term)

    def decode(self, identifier: bytes, syntax: str) -> Record:
        """Parse an identifier. Text without a declared character set is read in the fallback."""
        scanner = Scanner(Encoding(implicit=syntax == IMPLICIT), record.INLINE.is_bulk)
        events: list[Event] = []
        while not scanner.done:
            events += scanner.feed(identifier[scanner.position :])
        return record.from_events(map(self._declared, events))

    def _declared(self, event: Event) -> Event:
        if isinstance(event, Element) and not event.charset.strip():
            return replace(event, charset=self._fallback)
        return event
