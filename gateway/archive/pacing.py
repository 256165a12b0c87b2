"""Keeps work that never has to wait from holding the event loop."""

import asyncio
from time import monotonic

_TURN = 0.0005
_turn_ends = 0.0


async def share_loop() -> None:
    """Let other tasks run, if this turn has lasted long enough."""
    global _turn_ends
    if monotonic() > _turn_ends:
        await asyncio.sleep(0)
        _turn_ends = monotonic() + _TURN
