"""1-bit frames, which start at the lowest bit and need not end on a byte (PS3.5 8.1.1)."""

from collections.abc import Iterable


def extract(data: bytes, skip: int, count: int) -> bytes:
    """Return `count` bits from bit `skip` on, moved to bit 0 and filled up with zeros."""
    bits = int.from_bytes(data, "little") >> skip & (1 << count) - 1
    return bits.to_bytes((count + 7) // 8, "little")


def join(frames: Iterable[bytes], count: int) -> bytes:
    """Return frames of `count` bits each as one value, with no padding between them."""
    bits = total = 0
    for frame in frames:
        bits |= (int.from_bytes(frame, "little") & (1 << count) - 1) << total
        total += count
    return bits.to_bytes((total + 7) // 8, "little")
