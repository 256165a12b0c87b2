"""The signal handlers of the commands that serve. The Python API installs none."""

import asyncio
import os
import signal
import threading
import time

_STOPPING = ("SIGTERM", "SIGINT", "SIGQUIT", "SIGBREAK")
_IGNORED = ("SIGHUP", "SIGUSR1", "SIGUSR2")
_EXIT_SECONDS = 3.0


def ignore_reload_signals() -> None:
    """Ignore the signals that ask a server to reload or to reopen its logs.

    By default they would kill the process. `reload_requests` later takes SIGHUP over, and the
    audit file is reopened for each write anyway.
    """
    for number in _on_this_platform(_IGNORED):
        signal.signal(number, signal.SIG_IGN)


def reload_requests() -> asyncio.Event:
    """Return an event that each SIGHUP sets. Call this on the main thread's loop."""
    asked, loop = asyncio.Event(), asyncio.get_running_loop()

    def handle(_number: int, _frame: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(asked.set)

    for number in _on_this_platform(("SIGHUP",)):
        signal.signal(number, handle)
    return asked


class StopSignals:
    """The handler of the signals that stop the process. Create it on the main thread's loop.

    The first signal sets `stop`. The second sets `abort`, and the process then ends within
    3 seconds even if its clean-up hangs. Restoring the default action would not do: that loses
    the audit lines of streams, and the kernel doesn't apply it to a container's PID 1.
    """

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.abort = asyncio.Event()
        self.exit_status = 0
        """The process's exit status: 0, or after a second signal, 128 plus its number."""
        self._loop = asyncio.get_running_loop()
        self._received = 0
        self._countdown = threading.Event()
        threading.Thread(target=self._exit_after_countdown, name="exit", daemon=True).start()
        for number in _on_this_platform(_STOPPING):
            signal.signal(number, self._handle)

    def _handle(self, number: int, _frame: object) -> None:
        self._received += 1
        if self._received == 2:
            self.exit_status = 128 + number
            self._countdown.set()
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe((self.abort if self.exit_status else self.stop).set)

    def _exit_after_countdown(self) -> None:
        self._countdown.wait()
        time.sleep(_EXIT_SECONDS)
        os._exit(self.exit_status)


def _on_this_platform(names: tuple[str, ...]) -> list[signal.Signals]:
    return [signal.Signals[name] for name in names if name in signal.Signals.__members__]
