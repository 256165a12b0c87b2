"""Judges by its length whether a PACS has cut a list off, which many do without saying so."""

from enum import IntEnum, auto
from math import inf
from time import monotonic

from gateway.errors import ArchiveFault
from gateway.telemetry.logs import get_logger
from gateway.timings import Timings

_LEAST_USUAL, _USUAL_STEP = 100, 50
_log = get_logger(__name__)


class FindOutcome(IntEnum):
    """The ways in which a C-FIND ends without an error, from most to least complete."""

    COMPLETE = auto()
    ROUND = auto()
    """It ended on a round number that is seldom a cap. It is whole, unless its parts give more."""
    CAPPED = auto()
    """It ended on a known or usual cap. It is cut short, unless its parts prove otherwise."""
    STOPPED = auto()
    """The visitor returned True, so the C-FIND was cancelled."""


class CutShort(ArchiveFault):
    """A list may lack matches, and no narrower query can tell."""

    def __init__(self, length: int) -> None:
        ended = f"ended a list at {length} matches" if length else "refused a list as too long"
        super().__init__(
            f"The PACS {ended}, and narrower queries could not complete it. Narrow the search, "
            "or raise the PACS's limit on matches. If that is higher, give it as max_results."
        )


class Caps:
    """What is known of one PACS's caps. Each level of C-FIND may have its own, or none."""

    def __init__(self, hint: int | None, timings: Timings) -> None:
        self._hint = hint
        self._timings = timings
        self._learned: int | None = None
        self._longest: dict[str, tuple[int, float]] = {}
        """For each level, the length of a long list and when it came. No cap lies below it."""

    def judge(self, level: str, length: int) -> FindOutcome:
        """Record the length of a list, and return what it says of one that has ended."""
        now, timings = monotonic(), self._timings
        longest, when = self._longest.get(level, (0, -inf))
        # Someone may set a usual cap at any time, and no count of studies would show it.
        holds = (
            timings.confirmation if level == "STUDY" and length >= _LEAST_USUAL else timings.lesson
        )
        if length < longest and now - when < holds:
            return FindOutcome.COMPLETE
        self._longest[level] = length, now
        if self.is_known(length):
            return FindOutcome.CAPPED
        if not _is_round(length):
            return FindOutcome.COMPLETE
        is_usual = length >= max(_LEAST_USUAL, self._hint or 0)
        return FindOutcome.CAPPED if is_usual else FindOutcome.ROUND

    def is_known(self, length: int) -> bool:
        return length in (self._hint, self._learned)

    def learn(self, length: int) -> None:
        """Record that the parts of a list of this length gave more than it did."""
        if length and length != self._learned:
            _log.info("pacs_lesson", use="split lists", cause=f"It ends a list at {length}.")
            self._learned = length


def _is_round(length: int) -> bool:
    if length > _LEAST_USUAL:
        return any(n % _USUAL_STEP == 0 or n.bit_count() == 1 for n in (length, length + 1))
    return length >= 10 and (length % 10 == 0 or length % 25 == 0 or length in (32, 64))
