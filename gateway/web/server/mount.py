"""The adapter that serves a gateway from a host's aiohttp application, whatever its options."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager

from aiohttp import web

from gateway.config import Settings
from gateway.web.http.recorder import CLIENT_CLOSED_REQUEST
from gateway.web.server.application import Application
from gateway.web.server.shutdown import Shutdown

_APPLICATION = web.AppKey("application", Application)
_DISCONNECT_POLL_SECONDS = 0.1


def create_subapp(
    start: Callable[[str], AbstractAsyncContextManager[Application]], settings: Settings
) -> web.Application:
    """Return an aiohttp application that passes every request to the gateway's own router.

    `start` is called with the mount path, which is known only once the host starts.
    """
    subapp = web.Application()

    async def handle(request: web.Request) -> web.StreamResponse:
        return await _answer_until_disconnected(subapp[_APPLICATION], request)

    async def run(_: web.Application) -> AsyncIterator[None]:
        # Each `add_subapp` has put its prefix in front of the root's path.
        async with start(root.canonical.rstrip("/")) as subapp[_APPLICATION]:
            yield

    async def drain(_: web.Application) -> None:
        await Shutdown(subapp[_APPLICATION].streams, settings).drain()

    root = subapp.router.add_resource("")
    for resource in (root, subapp.router.add_resource(r"/{rest:[\s\S]*}")):
        resource.add_route("*", handle, expect_handler=_defer_continue)
    subapp.cleanup_ctx.append(run)
    subapp.on_shutdown.append(drain)
    return subapp


async def _defer_continue(_: web.Request) -> None:
    """Leave `100 Continue` to the writer, which sends it only after the token has been checked."""


async def _answer_until_disconnected(app: Application, request: web.Request) -> web.StreamResponse:
    """Answer a request, and cancel the work if its connection is lost.

    aiohttp does that only with `handler_cancellation`, and has no public signal for a lost
    connection, so this polls. The cancellation stays in here: the host's middlewares, which may
    not expect one, get an ordinary response.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def poll() -> None:
        nonlocal timer
        if request.transport is None:
            scope.reschedule(loop.time())
        else:
            timer = loop.call_later(_DISCONNECT_POLL_SECONDS, poll)

    timer = loop.call_later(_DISCONNECT_POLL_SECONDS, poll)
    try:
        async with asyncio.timeout(None) as scope:
            return await app.router(request)
    except TimeoutError:
        if not scope.expired():
            raise
        return web.Response(status=CLIENT_CLOSED_REQUEST)
    finally:
        timer.cancel()
