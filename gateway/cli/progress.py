"""Progress bars, which are shown only on a terminal, and leave no trace there."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext

from rich.console import Console
from rich.progress import Progress, ProgressColumn

from gateway.io.tasks import Supervisor


def progress_bars(console: Console, *columns: str | ProgressColumn) -> Progress:
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@asynccontextmanager
async def following(bars: Progress, update: Callable[[], None]) -> AsyncIterator[Supervisor]:
    """Show the bars during the block, and keep calling `update` to move them."""

    async def follow() -> None:
        while not bars.disable:
            update()
            await asyncio.sleep(0.1)

    with nullcontext() if bars.disable else bars:
        async with Supervisor() as tasks:
            tasks.start(follow(), "progress bar")
            yield tasks
