"""The findings of the `doctor` command, whatever the archive."""

from collections.abc import Awaitable, Container
from dataclasses import dataclass
from time import monotonic
from typing import Any, Literal, NamedTuple

from gateway.config.types import Section
from gateway.errors import GatewayError

Verdict = Literal["ok", "warning", "failed", "skipped"]


@dataclass(frozen=True, slots=True)
class Check:
    """One thing that was tried, and how it went."""

    name: str
    verdict: Verdict
    detail: str
    seconds: float | None = None


class Findings(NamedTuple):
    """The checks of one archive, and what they found out."""

    checks: list[Check]
    learned: dict[str, Any] | None
    """The settings to add to those of its kind, or None if it can't be served."""

    @classmethod
    def of(
        cls,
        checks: list[Check],
        given: Section,
        working: Section | None,
        always: Container[str] = (),
    ) -> "Findings":
        """Return the findings in which `working` differs from `given`, or is named in `always`."""
        if not working:
            return cls(checks, None)
        return cls(checks, {n: v for n, v in working if n in always or v != getattr(given, n)})


async def timed(name: str, attempt: Awaitable[tuple[Verdict, str]]) -> Check:
    """Await an attempt, and return its check. One that raises a `GatewayError` has failed."""
    started = monotonic()
    try:
        verdict, detail = await attempt
    except GatewayError as error:
        verdict, detail = "failed", str(error)
    return Check(name, verdict, detail, monotonic() - started)
