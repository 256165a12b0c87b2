"""What our HTTP clients share: the choice of a proxy, bounded bodies, and retries."""

import asyncio
import random
import urllib.request
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import aiohttp
from yarl import URL

from gateway.errors import GatewayError, SetupError
from gateway.io.loopback import is_loopback

T = TypeVar("T")

_LONGEST_PAUSE = 60


def proxy_for(url: URL) -> URL | None:
    """Return the proxy that the environment names for a URL. Loopback never takes one.

    This may block on macOS and Windows, whose own settings count if no variable is set.
    """
    host = url.host or ""
    if is_loopback(host) or not (named := urllib.request.getproxies().get(url.scheme)):
        return None
    if any(map(urllib.request.proxy_bypass, (host, f"{url.host_subcomponent}:{url.port}"))):
        return None
    with suppress(ValueError):
        if (proxy := URL(named if "://" in named else f"http://{named}")).host:
            return proxy
    # The value isn't quoted, since it may hold a password.
    raise SetupError(f"{url.scheme.upper()}_PROXY must be an address such as http://proxy:3128.")


async def read_body(response: aiohttp.ClientResponse, limit: int, too_long: Exception) -> bytearray:
    """Return the whole body of a response, or raise `too_long` once it passes `limit` bytes."""
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > limit:
            raise too_long
    return body


async def retry(
    attempt: Callable[[bool], Awaitable[T]],
    least_pause: Callable[[GatewayError], float | None],
    *,
    retries: int,
    pause: float,
    growth: float,
) -> T:
    """Return the result of the first attempt that works. Each is told whether it is the last.

    `least_pause` returns the seconds that a failure asks us to wait, or None if it is final.
    We wait at least `pause` seconds, and `growth` times as long after each further failure.
    """
    for _ in range(retries):
        try:
            return await attempt(False)
        except GatewayError as error:
            if (asked := least_pause(error)) is None:
                raise
        # Requests that failed together must not all come back together.
        await asyncio.sleep(min(max(pause * random.uniform(1, 1.5), asked), _LONGEST_PAUSE))
        pause = min(pause * growth, _LONGEST_PAUSE)
    return await attempt(True)
