"""A body as a plan: nothing is read or computed until `gateway.payload.body.stream` gets to it."""

from collections.abc import AsyncGenerator, Callable, Sequence
from typing import NamedTuple

from gateway.dicom.parse.reader import Chunk, Reader
from gateway.io.pacing import checkpoint


class Span(NamedTuple):
    """A range of stored bytes, which are read when they are sent."""

    source: Reader
    offset: int
    length: int | None
    """Its length, or None to read to the end of a source that is still growing."""


class Computed(NamedTuple):
    """The result of a function of some bytes. The function runs in a thread, within the budget."""

    inputs: "Content"
    function: Callable[[bytes], bytes]
    length: int | None
    weight: int
    """Roughly the size of its output."""
    peak: int
    """The most memory that it holds at any moment, with its inputs and its output."""

    def then(self, function: Callable[[bytes], bytes], memory: int = 0) -> "Computed":
        """Return this piece with one more step, which takes `memory` beside its argument."""
        peak = max(self.peak, (length_of(self.inputs) or 0) + self.weight + memory)
        return Computed(
            self.inputs, lambda data: function(self.function(data)), None, self.weight, peak
        )


class Lazy(NamedTuple):
    """Pieces that are made one by one. Each is read or begun before the next is asked for."""

    pieces: Callable[[], "Pieces"]
    length: int | None = None


class Mark:
    """A piece without bytes, which signals something to a container at its place in the body."""

    length = 0


FLUSH = Mark()
"""The mark that sends all earlier bytes now, since the next piece may be slow to come."""

Piece = Chunk | Span | Computed | Lazy | Mark
Pieces = AsyncGenerator[Piece, None]
Content = Sequence[Piece]


def length_of(content: Content) -> int | None:
    total = 0
    for piece in content:
        if isinstance(piece, (bytes, bytearray)):
            total += len(piece)
        elif piece.length is None:
            return None
        else:
            total += piece.length
    return total


async def flatten(content: Content) -> Pieces:
    """Yield every piece but `Lazy` ones, which give way to what they make."""
    for outer in content:
        if not isinstance(outer, Lazy):
            yield outer
            continue
        generators = [outer.pieces()]
        try:
            while generators:
                piece = await anext(generators[-1], None)
                if piece is None:
                    generators.pop()
                elif isinstance(piece, Lazy):
                    await checkpoint()
                    generators.append(piece.pieces())
                else:
                    yield piece
        finally:
            while generators:
                await generators.pop().aclose()
