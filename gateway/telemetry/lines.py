"""A background writer, so that a slow disk or a full pipe never blocks the event loop."""

import threading
from collections import deque
from collections.abc import Callable

from gateway import limits

_MAX_QUEUED_LINES = 20_000
_MAX_QUEUED_BYTES = 64 * limits.MIB  # The audit line of a large search takes megabytes.
_BATCH_SECONDS = 0.02


class LineWriter:
    """A queue of lines, and the thread that writes them in batches.

    Each byte is written once and in order. After a failed write, the thread tries again every
    second. The queue has no limit of its own: callers check `is_full` before they add to it.
    """

    def __init__(self, write: Callable[[bytes], int]) -> None:
        """Start the thread. `write` returns how many bytes it wrote, as `os.write` does."""
        self.failure: OSError | None = None
        """The error of the last write, or None if it succeeded."""
        self._write = write
        self._lines: deque[bytes] = deque()
        self._batch = b""
        self._added = self._written = 0  # In bytes. Callers raise the one, the thread the other.
        self._pending = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lines", daemon=True)
        self._thread.start()

    @property
    def is_full(self) -> bool:
        waiting = self._added - self._written
        return len(self._lines) >= _MAX_QUEUED_LINES or waiting >= _MAX_QUEUED_BYTES

    def add(self, line: bytes) -> None:
        self._added += len(line)
        self._lines.append(line)
        if not self._pending.is_set():
            self._pending.set()

    def close(self) -> bool:
        """Stop the thread, and return whether it wrote every line within 2 seconds."""
        self._closing.set()
        self._pending.set()
        self._thread.join(2)
        return not (self._thread.is_alive() or self.failure)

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
        """Write the rest of a batch that failed, even from mid-line, and then the queue."""
        self._write_batch()
        self._batch = b"".join([self._lines.popleft() for _ in range(len(self._lines))])
        self._write_batch()

    def _write_batch(self) -> None:
        while self._batch:
            count = self._write(self._batch)
            self._batch, self._written = self._batch[count:], self._written + count
