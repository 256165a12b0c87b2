"""Instances in use are kept open for a few seconds, so that a viewer's next frame needs no SQL."""

import asyncio
from contextlib import ExitStack
from typing import NamedTuple

from gateway import limits
from gateway.archive.instance import Instance
from gateway.dicom.layout import Target
from gateway.io.source import FileSource

SECONDS = 5.0
"""An open file keeps its disk from being unmounted, so none is kept for long unused."""
_MOST = 600  # well within the usual limit of 1,024 open files
_BYTES = 16 * limits.MIB


class _Kept(NamedTuple):
    instance: Instance
    source: FileSource
    weight: int
    held: ExitStack


class OpenFileCache:
    def __init__(self) -> None:
        self._kept: dict[Target, _Kept] = {}
        self._weight = 0
        self._used: set[Target] = set()
        self._sweep: asyncio.TimerHandle | None = None

    async def get(self, target: Target) -> tuple[Instance, FileSource] | None:
        """The instance, if its file is still what it was."""
        kept = self._kept.get(target)
        if kept and await kept.source.is_current():
            self._used.add(target)
            return kept.instance, kept.source
        return None

    def keep(self, instance: Instance, source: FileSource, weight: int) -> None:
        target, held = instance.layout.target, ExitStack()
        self.drop(target)
        while self._kept and (len(self._kept) >= _MOST or self._weight + weight > _BYTES):
            self.drop(next(iter(self._kept)))
        held.enter_context(source)
        self._kept[target] = _Kept(instance, source, weight, held)
        self._weight += weight
        self._used.add(target)
        self._schedule()

    def drop(self, target: Target) -> None:
        if kept := self._kept.pop(target, None):
            self._weight -= kept.weight
            self._used.discard(target)
            kept.held.close()

    def clear(self) -> None:
        for target in list(self._kept):
            self.drop(target)

    def _schedule(self) -> None:
        if self._kept and not self._sweep:
            self._sweep = asyncio.get_running_loop().call_later(SECONDS, self._drop_unused)

    def _drop_unused(self) -> None:
        for target in self._kept.keys() - self._used:
            self.drop(target)
        self._used.clear()
        self._sweep = None
        self._schedule()
