"""A range costs no more memory than the whole answer does."""

import random

from gateway.limits import MIB
from gateway.payload.body.budget import BATCH
from gateway.payload.body.pieces import flatten
from gateway.payload.body.stream import window


async def test_a_range_of_a_picture_in_memory_is_never_copied_whole():
    picture = random.Random(0).randbytes(3 * MIB)

    pieces = [piece async for piece in flatten([window([b"ab", picture], 3, 2 * MIB)])]

    assert b"".join(pieces) == picture[1 : 2 * MIB - 2]
    assert max(map(len, pieces)) <= BATCH
