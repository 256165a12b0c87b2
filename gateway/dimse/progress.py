"""Signs of life that come by another connection."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Progress:
    """Keeps a C-MOVE from timing out while its instances reach the listener.

    Pending responses are optional, so the move's own association may be silent to the end.
    Only the handler knows which move an instance belongs to, and so it reports here.
    """

    def __init__(self) -> None:
        self._last = time.monotonic()
        self._pauses = 0

    def note(self) -> None:
        """Record that bytes arrived."""
        self._last = time.monotonic()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock while it is we who keep the PACS waiting."""
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            self.note()

    @property
    def silence(self) -> float:
        """Seconds since the last sign of life."""
        return 0.0 if self._pauses else time.monotonic() - self._last
