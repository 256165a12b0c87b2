"""The frame numbers in a URL: `3,1,2`, and as an extension `1,10-20`."""

import re
from collections.abc import Iterator
from itertools import chain

from gateway import limits
from gateway.errors import BadRequest, NotFound, TooLarge

_RUN = re.compile(r"0*([1-9][0-9]{0,19})(?:-0*([1-9][0-9]{0,19}))?")


class FrameList:
    """Frame indices, counted from 0, in the order that they were asked for. It never changes.

    `count` is their number with repeats, `stop` is one more than the highest, and `text` spells
    them from 1 for a Content-Location.
    """

    __slots__ = ("count", "runs", "stop", "text")

    def __init__(self, *runs: range) -> None:
        self.runs = runs
        self.count = self.stop = 0
        for run in runs:
            self.count += run.stop - run.start
            self.stop = max(self.stop, run.stop)
        self.text = str(self.stop) if self.count == 1 else self._spelled()

    @classmethod
    def parse(cls, text: str) -> "FrameList":
        return cls(*map(_run, text.split(",")))

    def require_within(self, frames: int) -> None:
        if self.stop > frames:
            raise NotFound(f"The last frame is number {frames}.")
        if self.count > limits.FRAME_LIST:
            raise TooLarge(f"The list is over the limit of {limits.FRAME_LIST} frames. Split it.")

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(self.runs)

    def __str__(self) -> str:
        return self.text

    def _spelled(self) -> str:
        """Return the frame numbers for a URL, with each comma escaped (CP-1483)."""
        # JavaScript clients need a part's headers to end within 1,000 bytes.
        if self.count <= 64:
            return "%2C".join([str(index + 1) for index in self])
        ends = ((run.start + 1, run.stop) for run in self.runs)
        return "%2C".join(f"{first}-{last}" if first < last else str(last) for first, last in ends)


def _run(field: str) -> range:
    if found := _RUN.fullmatch(field):
        first = int(found[1])
        if (last := int(found[2] or first)) >= first:
            return range(first - 1, last)
    raise BadRequest("Frames count from 1. List them like 3,1,2 or 1,10-20.")
