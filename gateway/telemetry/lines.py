"""Writes lines from a thread, so that a slow disk or a full pipe never holds the event loop."""

import threading
from collections import deque
from collections.abc import Callable

_MAX_QUEUED_LINES = 20_000
_BATCH_SECONDS = 0.02


class LineWriter:
    def __init__(self, write: Callable[[bytes], int]) -> None:
        """`write` returns how many bytes it took, which may be fewer than it was given."""
        self.failure: OSError | None = None
        """Why lines are waiting. They are tried again until they are written."""
        self._write = write
        self._lines: deque[bytes] = deque()
        self._batch = b""
        self._pending = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lines", daemon=True)
        self._thread.start()

    @property
    def is_full(self) -> bool:
        return len(self._lines) >= _MAX_QUEUED_LINES

    def add(self, line: bytes) -> None:
        self._lines.append(line)
        if not self._pending.is_set():
            self._pending.set()

    def close(self) -> None:
        self._closing.set()
        self._pending.set()
        self._thread.join(2)

    def _run(self) -> None:
        while self._pending.wait():
            closing = self._closing.wait(1 if self.failure else _BATCH_SECONDS)
            self._pending.clear()
            try:
                self._flush()
                self.failure = None
            except OSError as error:
                self.failure = error
                self._pending.set()
            if closing:
                return
            if self._closing.is_set():
                self._pending.set()

    def _flush(self) -> None:
        """A disk may fill in mid-line. Going on from that byte tears and repeats nothing."""
        self._write_batch()
        self._batch = b"".join([self._lines.popleft() for _ in range(len(self._lines))])
        self._write_batch()

    def _write_batch(self) -> None:
        while self._batch:
            self._batch = self._batch[self._write(self._batch) :]
