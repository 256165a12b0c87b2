"""Wakes the tasks that wait for something to change."""

import asyncio


class Bell(asyncio.Event):
    """Never stays set, so a task checks its condition, and then waits for the next ring."""

    def ring(self) -> None:
        self.set()
        self.clear()
