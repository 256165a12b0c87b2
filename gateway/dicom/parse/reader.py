"""The interface through which this package reads bytes, and helpers for reading them."""

from typing import Protocol

from gateway.errors import Damaged

Chunk = bytes | bytearray


class Reader(Protocol):
    """Bytes that can be read at any offset."""

    async def read(self, offset: int, length: int) -> Chunk:
        """Return between one and `length` bytes, or none at the end."""
        ...


async def read_up_to(reader: Reader, offset: int, length: int) -> Chunk:
    """Return `length` bytes, or fewer only at the end."""
    chunks = []
    while length and (chunk := await reader.read(offset, length)):
        chunks.append(chunk)
        offset += len(chunk)
        length -= len(chunk)
    return chunks[0] if len(chunks) == 1 else b"".join(chunks)


async def read_exactly(reader: Reader, offset: int, length: int) -> Chunk:
    data = await reader.read(offset, length) if length else b""
    if len(data) < length:
        data += await read_up_to(reader, offset + len(data), length - len(data))
    if len(data) < length:
        raise cut_short()
    return data


def cut_short() -> Damaged:
    return Damaged(
        "The data is cut short, in the middle of an attribute. "
        "If it isn't still being copied, restore it from its source."
    )
