"""Keeps work that never has to wait from holding the event loop."""

import asyncio
import threading
from time import monotonic

_TURN_SECONDS = 0.0005


class _Turn(threading.local):
    """The running task's turn. It belongs to the event loop, and so to the loop's thread."""

    ends = 0.0


_turn = _Turn()


def begin_turn() -> None:
    """Record that a task has just been given the loop, which spares it a needless pause."""
    _turn.ends = monotonic() + _TURN_SECONDS


async def checkpoint() -> None:
    """Let other tasks run, if this turn has lasted long enough."""
    if monotonic() > _turn.ends:
        await asyncio.sleep(0)
        begin_turn()
