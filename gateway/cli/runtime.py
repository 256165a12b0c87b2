"""The event loop, thread pool, allocator and file limit of a command's process."""

import asyncio
import ctypes
import sys
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from gateway import limits
from gateway.telemetry.logs import quiet_libraries

T = TypeVar("T")

_DISK_THREADS = 16
_OPEN_FILES = 65536
_TRIM_SECONDS = 15
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def run(main: Coroutine[Any, Any, T]) -> T:
    """Tune the process, run `main` on a new event loop, and return its result."""
    quiet_libraries()
    # By default, a thread that runs Python keeps the event loop waiting for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    _raise_open_file_limit()
    _tune_allocator()
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.get_loop().set_default_executor(ThreadPoolExecutor(_DISK_THREADS, "disk"))
        return runner.run(main)


async def trim_heap_periodically() -> None:
    """Return freed memory to the system, which glibc would keep after a burst of clients."""
    while trim := _glibc_function("malloc_trim"):
        await asyncio.sleep(_TRIM_SECONDS)
        await asyncio.to_thread(trim, 0)


def _tune_allocator() -> None:
    """Make glibc reuse a few MiB of freed buffers, and not return each to the kernel."""
    # A buffer that is reused needs no new pages, which halves the page faults of a retrieve.
    if set_option := _glibc_function("mallopt"):
        set_option(_M_MMAP_THRESHOLD, 2 * limits.MIB)
        set_option(_M_TRIM_THRESHOLD, 4 * limits.MIB)
        set_option(_M_ARENA_MAX, 1)  # Otherwise each thread keeps that much, untrimmed.


def _glibc_function(name: str) -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()


def _raise_open_file_limit() -> None:
    """Raise the limit on open files, which is 256 on some systems. Each stream takes two."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in (_OPEN_FILES, hard, 10240):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
                return
