"""What a stopping server does for requests that a proxy could not send again."""

import asyncio
import socket
import ssl
from contextlib import AsyncExitStack

import aiohttp
import pytest
from aiohttp import web

from gateway.web.server.listener import listening
from tests.support.certificates import PlainCa
from tests.support.gateway import eventually, running_gateway
from tests.support.instances import dataset, to_bytes
from tests.support.network import has_ipv6_loopback
from tests.support.raw_clients import connection, rest_of


@pytest.fixture
def settings(tmp_path):
    (folder := tmp_path / "archive").mkdir()
    return {"archive": {"folder": folder, "writable": True}, "state_dir": tmp_path / "state"}


@pytest.fixture
async def server():
    """A server that answers with its client's address."""

    async def answer(request):
        return web.Response(text=request.remote)

    return web.Server(answer)


def refuses(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


async def test_an_upload_on_an_idle_connection_is_still_stored(settings):
    async with AsyncExitStack() as life, aiohttp.ClientSession() as http:
        gateway = await life.enter_async_context(running_gateway(**settings))
        async with http.get(f"{gateway.url}/studies") as first:  # Its connection stays open.
            await first.read()
        stopping = asyncio.create_task(life.aclose())
        await asyncio.sleep(0.1)  # Without the linger, the server would be gone by now.
        await eventually(lambda: refuses(first.url.port))

        body, kind = to_bytes(dataset()), {"Content-Type": "application/dicom"}
        async with http.post(f"{gateway.url}/studies", data=body, headers=kind) as stored:
            assert (stored.status, stored.headers["Connection"]) == (200, "close")
        await stopping

    assert len(list(gateway.folder.rglob("*.dcm"))) == 1


@pytest.mark.slow
async def test_an_idle_connection_does_not_hold_the_server_until_the_timeout(settings, timings):
    timings.linger = 0.1

    async with AsyncExitStack() as life:
        patient = running_gateway(server={"shutdown_timeout": "1h"}, **settings)
        gateway = await life.enter_async_context(patient)
        kept_alive = "HEAD /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
        async with connection(gateway.url, kept_alive) as receive, asyncio.timeout(20):
            assert (await receive()).startswith(b"HTTP/1.1 200")
            await life.aclose()

            assert await rest_of(receive) == b""


@pytest.mark.parametrize("secure", [False, True])
async def test_connections_in_the_backlog_are_served(server, tmp_path, secure):
    ca = PlainCa(tmp_path)
    own, trust = ca.issue("server"), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trust.load_verify_locations(ca.certificate)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(own.certificate, own.key)

    def ask(sock):
        with trust.wrap_socket(sock, server_hostname="127.0.0.1") if secure else sock as client:
            client.sendall(b"GET / HTTP/1.0\r\n\r\n")
            return client.recv(12)

    async with AsyncExitStack() as stack:
        serving = listening(server, "127.0.0.1", 0, tls if secure else None)
        listener, _ = await stack.enter_async_context(serving)
        # These calls block, so the event loop has accepted none of them when it stops.
        address = "127.0.0.1", listener.port
        waiting = [stack.enter_context(socket.create_connection(address, 10)) for _ in range(3)]
        answers = asyncio.gather(*(asyncio.to_thread(ask, sock) for sock in waiting))
        await listener.stop()

        assert await answers == [b"HTTP/1.0 200"] * 3
        assert refuses(listener.port)


@pytest.mark.skipif(not has_ipv6_loopback(), reason="This machine has no IPv6.")
async def test_the_ipv6_wildcard_serves_both_families(server):
    async with listening(server, "::", 0) as (listener, _), aiohttp.ClientSession() as http:
        ports = {address[0]: address[1] for address in listener.addresses}

        for url in (f"http://127.0.0.1:{ports['0.0.0.0']}", f"http://[::1]:{ports['::']}"):
            async with http.get(url) as response:
                assert await response.text() == response.url.host
