"""The checks of a folder: whether it can be read, and what its index makes of its files."""

from contextlib import AsyncExitStack

from gateway.archive.checks import Findings, Verdict, timed
from gateway.archive.contract import Index


async def examine(index: Index) -> Findings:
    async def read() -> tuple[Verdict, str]:
        await stack.enter_async_context(index.opened())
        return "ok", ""

    async def scan() -> tuple[Verdict, str]:
        totals = await index.scan()
        if totals.instances and not totals.skipped_files:
            return "ok", str(totals)
        advice = "`dicomweb-gateway index` gives the reason for each file that is skipped."
        return "warning", f"{totals} {advice}"

    checks = []
    async with AsyncExitStack() as stack:
        for name, attempt in ("read", read), ("index", scan):
            checks.append(await timed(name, attempt()))
            if checks[-1].verdict == "failed":
                return Findings(checks, None)
    return Findings(checks, {})
