"""Tells which paths have changed, where the system says so."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog
import watchfiles

_RETRY_SECONDS = 60
_log = structlog.get_logger()


@contextmanager
def watching(root: str, on_change: Callable[[list[str]], None]) -> Iterator[None]:
    """Call `on_change` on the event loop. It is only a hint: rescans find what it misses."""
    loop, stop = asyncio.get_running_loop(), threading.Event()

    def watch() -> None:
        while not stop.is_set():
            try:
                for changes in watchfiles.watch(
                    root,
                    watch_filter=None,
                    debounce=1000,
                    stop_event=stop,
                    ignore_permission_denied=True,
                    force_polling=False,
                ):
                    loop.call_soon_threadsafe(on_change, [path for _, path in changes])
            except Exception as error:  # Its message would hold a file name.
                _log.warning("watching_failed_relying_on_rescans", error=type(error).__name__)
                stop.wait(_RETRY_SECONDS)

    # A thread of its own, since placing the watches on a large tree takes seconds.
    thread = threading.Thread(target=watch, name="watcher", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(1)  # Its native code must not outlive the interpreter.
