"""Wakes the tasks that wait for something to change."""

import asyncio
from contextlib import suppress


class Notifier(asyncio.Event):
    """An event that never stays set. A task checks its condition, and then waits for a change."""

    def notify_all(self) -> None:
        self.set()
        self.clear()

    async def wait_at_most(self, seconds: float) -> None:
        """Wait for the next change, or until the time is up."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.wait()
