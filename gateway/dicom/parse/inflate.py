"""Random access to a deflated data set (PS3.5 A.5), in bounded memory and with no copy on disk."""

import zlib
from typing import NamedTuple

from gateway import limits
from gateway.dicom.parse.reader import Reader, cut_short
from gateway.errors import Damaged

_STEP = 256 * limits.KIB
_INPUT = 64 * limits.KIB
_LANDMARKS = 32
_RECENT = 4


class _State(NamedTuple):
    inflater: "zlib._Decompress"
    consumed: int


class Inflated:
    """A `Reader` of the inflated bytes.

    Deflate only runs forwards, so the inflater's state (40 KiB) is kept at a few evenly spaced
    landmarks and where the latest reads ended. A read resumes from the nearest.
    """

    def __init__(self, deflated: Reader, start: int) -> None:
        self._deflated = deflated
        self._landmarks = {0: _State(zlib.decompressobj(-zlib.MAX_WBITS), start)}
        self._spacing = 4 * _STEP
        self._recent: dict[int, _State] = {}

    async def read(self, offset: int, length: int) -> bytes:
        states = self._landmarks | self._recent
        at = max(known for known in states if known <= offset)
        inflater, consumed = states[at].inflater.copy(), states[at].consumed
        while not inflater.eof:
            data = await self._deflated.read(consumed, _INPUT)
            skipping = at < offset
            try:
                output = inflater.decompress(data, min(offset - at if skipping else length, _STEP))
            except zlib.error as error:
                raise Damaged(f"The deflated data set is damaged: {error}.") from None
            if not (data or output or inflater.eof):
                raise cut_short()
            consumed += len(data) - len(inflater.unconsumed_tail)
            at += len(output)
            if at > limits.INFLATED_BYTES:
                raise Damaged(f"The data inflates past the limit of {limits.INFLATED_BYTES} bytes.")
            if at >= max(self._landmarks) + self._spacing:
                self._add_landmark(at, _State(inflater.copy(), consumed))
            if output and not skipping:
                self._recent[at] = _State(inflater, consumed)
                if len(self._recent) > _RECENT:
                    del self._recent[next(iter(self._recent))]
                return output
        return b""

    def _add_landmark(self, at: int, state: _State) -> None:
        self._landmarks[at] = state
        if len(self._landmarks) > _LANDMARKS:
            self._landmarks = dict(list(self._landmarks.items())[::2])
            self._spacing *= 2
