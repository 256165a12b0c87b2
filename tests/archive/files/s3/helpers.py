"""What the tests of a bucket share."""

import random

from tests.support.gateway import multipart
from tests.support.instances import PLANTED_NAME, image, to_bytes

JPEG = multipart("image/jpeg")


def key(number):
    """The key under which `serve_bucket` puts its instances."""
    return f"é +/{PLANTED_NAME}-{number:04}.dcm"


def native(size, seed=0, **attributes):
    """A file with so many bytes of random pixels, in frames of 64 KiB."""
    pixels = random.Random(seed).randbytes(size)
    return to_bytes(image(pixels, frames=size >> 16, rows=256, columns=256, **attributes))


def tiles(count, size=4000):
    """Bit streams that have JPEG's markers, and differ in content and length."""
    noise = random.Random(count).randbytes
    bodies = (noise(size + 2 * (n % 7)).replace(b"\xff", b"\0") for n in range(count))
    return [b"\xff\xd8\xff\xe0" + body + b"\xff\xd9" for body in bodies]


def received(gateway):
    """The number of bytes of objects that the gateway has asked the bucket for."""
    ranges = (asked.headers["Range"][6:].split("-") for asked in gateway.bucket.requests("get"))
    return sum(int(last) + 1 - int(first) for first, last in ranges)


async def skipped(gateway):
    return {path: reason async for path, reason in gateway.archive.skipped_files()}


async def count(gateway):
    """The number of instances that a search finds, or None if it is refused or has a warning."""
    reply = await gateway.get("/instances?limit=1000")
    if reply.status > 204 or "Warning" in reply.headers:
        return None
    return len(reply.json) if reply.body else 0


def has_count(gateway, wanted):
    async def condition():
        return await count(gateway) == wanted

    return condition
