"""Sets the process up for its work, and runs it."""

import asyncio
import sys
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from gateway.telemetry.logs import quiet_libraries

T = TypeVar("T")

_DISK_THREADS = 16
_OPEN_FILES = 65536


def run(main: Coroutine[Any, Any, T]) -> T:
    quiet_libraries()
    # By default, a thread that runs Python keeps the event loop waiting for 5 ms at a time.
    sys.setswitchinterval(0.0005)
    _allow_many_files()
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.get_loop().set_default_executor(ThreadPoolExecutor(_DISK_THREADS, "disk"))
        return runner.run(main)


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()


def _allow_many_files() -> None:
    """Each stream takes a socket and a file, and many systems start a process with 256."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in (_OPEN_FILES, hard, 10240):
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
                return
