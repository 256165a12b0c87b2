"""The form of C-FIND identifier that one PACS understands. The settings give the first try."""

from collections.abc import Iterator
from typing import NamedTuple

from gateway.archive.pacs.query.identifiers import Identifiers
from gateway.config.pacs import Pacs
from gateway.dicom.models import record
from gateway.dicom.models.record import Record
from gateway.dicom.patient import ID, NAME
from gateway.dicom.query import levels
from gateway.telemetry.logs import get_logger

_IDENTIFYING = tuple(map(record.key, (levels.ACCESSION, NAME, ID, levels.STUDY_ID)))
_log = get_logger(__name__)


class Style(NamedTuple):
    """One way to write an identifier."""

    identifiers: Identifiers
    star_for_any: bool

    def encode(self, keys: Record, syntax: str) -> bytes:
        keys = keys | self.identifiers.declaration()
        if self.star_for_any:
            keys |= {name: keys[name] | {"Value": ["*"]} for name in _empty(keys)}
        return self.identifiers.encode(keys, syntax)


class Dialect:
    """What a PACS has shown that it matches. Only a match proves anything."""

    def __init__(self, settings: Pacs) -> None:
        self.style = Style(Identifiers(settings), settings.star_for_any)
        self.matches_beyond_ascii = False
        self.uid_list_reach = 0
        """How many characters of a list of UIDs it is known to read."""
        self._latin_1 = Identifiers(settings.model_copy(update={"query_charset": "ISO_IR 100"}))
        self._is_proved = False

    def alternatives(self, keys: Record, *, refused: bool) -> Iterator[Style]:
        """Yield the other styles to try, for a query that was refused or has found nothing."""
        if self._is_proved:
            return
        style = self.style
        if _empty(keys):
            yield style._replace(star_for_any=not style.star_for_any)
        if refused and self._latin_1.can_write(str(keys)):
            yield style._replace(identifiers=self._latin_1)

    def note_match(self, style: Style, keys: Record) -> None:
        if style != self.style:
            _log.info("pacs_lesson", use="another form of C-FIND", cause="The first found nothing.")
        self.style = style
        self._is_proved |= bool(_empty(keys))


def _empty(keys: Record) -> list[str]:
    return [name for name in _IDENTIFYING if name in keys and "Value" not in keys[name]]
