"""Keeps work that never has to wait from holding the event loop."""

import asyncio
from time import monotonic

_TURN = 0.0005
_turn_ends = 0.0


def begin_turn() -> None:
    """Call it where a task has just been given the loop, to spare it a needless pause."""
    global _turn_ends
    _turn_ends = monotonic() + _TURN


async def checkpoint() -> None:
    """Let other tasks run, if this turn has lasted long enough."""
    if monotonic() > _turn_ends:
        await asyncio.sleep(0)
        begin_turn()
