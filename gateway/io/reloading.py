"""Values that are built from secret files, and built again when those files change."""

import asyncio
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

from gateway.errors import SetupError
from gateway.telemetry.logs import get_logger
from gateway.timings import Timings

S = TypeVar("S")
T = TypeVar("T")
_Fingerprint = list[tuple[int, ...]]
_log = get_logger(__name__)


class Reloadable(Generic[S, T]):
    """A value that is built from some settings and the files that they name.

    `current` is only ever replaced by a whole new value. If a build fails, the error is logged and
    the old value stays. The new settings are kept even then, so that fixing their files is enough.
    """

    def __init__(
        self,
        name: str,
        settings: S,
        build: Callable[[S, T | None], T],
        files: Callable[[S], Iterable[Path | None]],
    ) -> None:
        """Build the first value, or raise SetupError. `build` is also given the previous one."""
        self._name, self._settings = name, settings
        self._build, self._files = build, files
        self._lock = asyncio.Lock()
        self._built_from = self._fingerprint()
        self.current = build(settings, None)

    async def reload(self, settings: S) -> None:
        """Build the value from new settings."""
        async with self._lock:
            self._settings = settings
            await self._rebuild()

    async def watch(self, timings: Timings) -> None:
        """Build the value again whenever its files have changed. This never returns.

        It polls, because Kubernetes replaces a secret by moving a symbolic link above the file.
        """
        before = self._built_from
        while True:
            await asyncio.sleep(timings.reload_poll)
            if not any(self._files(self._settings)):
                continue
            async with self._lock:
                now = await asyncio.to_thread(self._fingerprint)
                # A file that has changed since the last look may still be half written.
                if now == before != self._built_from:
                    await self._rebuild()
                before = now

    async def _rebuild(self) -> None:
        self._built_from = await asyncio.to_thread(self._fingerprint)
        try:
            self.current = await asyncio.to_thread(self._build, self._settings, self.current)
        except SetupError as error:
            log_failed_reload(self._name, str(error))
        else:
            _log.info("reloaded", setting=self._name)

    def _fingerprint(self) -> _Fingerprint:
        return [_identity(path) for path in self._files(self._settings) if path]


def log_failed_reload(setting: str, cause: str) -> None:
    """Log that new settings were refused."""
    _log.error("reload_failed", setting=setting, detail=f"{cause} The old settings stay.")


def _identity(path: Path) -> tuple[int, ...]:
    try:
        stat = path.stat()
    except OSError:
        return ()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
