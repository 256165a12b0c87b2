"""What every archive offers.

Results are context managers, so a client that leaves frees its file or association at once.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Protocol

from gateway.archive.instance import Instance
from gateway.dicom.layout import Target
from gateway.dicom.query import Query
from gateway.dicom.record import Record
from gateway.errors import NotFound

Instances = AsyncGenerator[Instance, None]
"""Each instance can be read until the next is asked for, or the generator is closed."""


def not_found() -> NotFound:
    return NotFound("The archive holds nothing with these UIDs. Search /studies for what it has.")


@dataclass(frozen=True, slots=True)
class Listing:
    """The instances of a study or series, of which there is at least one."""

    instances: Callable[[], Instances]
    """Yields them all, or raises. Call it once."""
    preview: Callable[[], Instances]
    """Yields those that can be examined before an answer starts: all, or just the first."""
    version: str | None = None
    """Changes with any instance, where that can be known ahead."""
    warnings: tuple[str, ...] = ()
    state: bytes | None = None
    """Changes even where `version` misses a change. Unlike that, it differs between replicas."""

    @classmethod
    def of(cls, instance: Instance) -> "Listing":
        async def only() -> Instances:
            yield instance

        return cls(only, only, instance.version)


@dataclass(frozen=True, slots=True)
class Matches:
    records: AsyncGenerator[Record, None]
    """Every match from the first on: paging is the caller's."""
    warnings: list[str] = field(default_factory=list)
    """May grow while records are read."""


@dataclass(frozen=True, slots=True)
class StoreStatus:
    """The verdict on one stored instance, as a C-STORE status (PS3.4 B.2.3)."""

    status: int = 0
    comment: str = ""

    @property
    def stored(self) -> bool:
        return self.status in (0, 1, 0x0107, 0x0116) or self.status >> 12 == 0xB


@dataclass(frozen=True, slots=True)
class Health:
    kind: str
    ready: bool
    """Whether answers are complete."""
    problem: str | None
    figures: dict[str, int]
    """A fixed set of named numbers, for metrics. Those that only rise end in `_total`."""


class Archive(Protocol):
    def running(self) -> AbstractAsyncContextManager[object]:
        """Starts and stops the archive's background work. All else is called inside it."""
        ...

    def instance(
        self, target: Target, *, prefetch: bool = True
    ) -> AbstractAsyncContextManager[Instance]:
        """The one instance that has all three UIDs. `prefetch` says that its series may follow."""
        ...

    def listing(
        self, target: Target, *, metadata_only: bool = False
    ) -> AbstractAsyncContextManager[Listing]:
        """The instances of a target at any level.

        With `metadata_only`, the caller reads no byte of one that has ready-made metadata.
        """
        ...

    def search(self, query: Query) -> AbstractAsyncContextManager[Matches]: ...

    async def store(self, instance: Instance) -> StoreStatus:
        """Returns once the instance is safe and can be retrieved, or has been refused."""
        ...

    def health(self) -> Health: ...
