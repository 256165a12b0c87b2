"""Wakes the tasks that wait for something to change."""

import asyncio


class Notifier(asyncio.Event):
    """Never stays set, so a task checks its condition, and then waits to be notified."""

    def notify_all(self) -> None:
        self.set()
        self.clear()
