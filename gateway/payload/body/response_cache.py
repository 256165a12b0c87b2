"""A cache of response bodies that were sent lately, bounded in bytes and in age."""

import asyncio
from collections.abc import Hashable
from contextlib import aclosing
from dataclasses import dataclass, field

from gateway import limits
from gateway.dicom.parse.reader import Chunk
from gateway.payload.body.pieces import Content, Lazy, Pieces
from gateway.payload.body.stream import batches

SECONDS = 30.0
ROOM = 12 * limits.MIB
"""The size of the cache, which is enough for the metadata of 1,000 slices of a CT."""


@dataclass(eq=False)
class _Body:
    """One cached body. It is being filled until it is `whole`, and `users` counts its readers."""

    chunks: list[Chunk] = field(default_factory=list)
    size: int = 0
    whole: bool = False
    users: int = 0


class ResponseCache:
    """The bodies that one gateway keeps for the next client that asks for the same.

    The bodies never take more than `room` bytes together. One that is being sent is not evicted,
    so slow clients can't add to the total. Only a body that was made to its end is served again.
    """

    def __init__(self, room: int = ROOM) -> None:
        self._room = room
        self._bodies: dict[Hashable, _Body] = {}

    def of(self, key: Hashable, content: Content) -> Content:
        """Return the bytes of `content`, which must be the only ones that `key` can stand for."""
        return [Lazy(lambda: self._pieces(key, content))]

    async def _pieces(self, key: Hashable, content: Content) -> Pieces:
        body = self._bodies.setdefault(key, _Body())
        if body.users and not body.whole:
            for piece in content:  # Another client's request is still making it.
                yield piece
            return
        body.users += 1
        try:
            if body.whole:
                for chunk in body.chunks:
                    yield chunk
            else:
                async with aclosing(self._filling(key, body, content)) as chunks:
                    async for piece in chunks:
                        yield piece
        finally:
            body.users -= 1
            if not body.whole:
                self._empty(self._bodies.pop(key))

    async def _filling(self, key: Hashable, body: _Body, content: Content) -> Pieces:
        fits = True
        async with aclosing(batches(content)) as chunks:
            async for chunk in chunks:
                if fits := fits and self._take(len(chunk)):
                    body.chunks.append(chunk)
                    body.size += len(chunk)
                else:
                    self._empty(body)
                yield chunk
        if fits:
            body.whole = True
            self._expire_later(key)

    def _take(self, size: int) -> bool:
        """Claim room, at the cost of the oldest bodies that nobody is reading."""
        if self._room < size:
            for key in [key for key, body in self._bodies.items() if not body.users]:
                if self._room < size:
                    self._empty(self._bodies.pop(key))
        if enough := self._room >= size:
            self._room -= size
        return enough

    def _empty(self, body: _Body) -> None:
        self._room += body.size
        body.chunks, body.size = [], 0

    def _expire_later(self, key: Hashable) -> None:
        def expire() -> None:
            if (body := self._bodies.get(key)) and body.users:
                self._expire_later(key)
            elif body:
                self._empty(self._bodies.pop(key))

        asyncio.get_running_loop().call_later(SECONDS, expire)
