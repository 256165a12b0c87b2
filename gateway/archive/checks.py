"""The findings of the `doctor` command, whatever the archive."""

from collections.abc import Awaitable
from dataclasses import dataclass
from time import monotonic
from typing import Literal

from gateway.errors import GatewayError

Verdict = Literal["ok", "warning", "failed", "skipped"]


@dataclass(frozen=True, slots=True)
class Check:
    """One thing that was tried, and how it went."""

    name: str
    verdict: Verdict
    detail: str
    seconds: float | None = None


async def timed(name: str, attempt: Awaitable[tuple[Verdict, str]]) -> Check:
    """Await an attempt, and return its check. One that raises a `GatewayError` has failed."""
    started = monotonic()
    try:
        verdict, detail = await attempt
    except GatewayError as error:
        verdict, detail = "failed", str(error)
    return Check(name, verdict, detail, monotonic() - started)
