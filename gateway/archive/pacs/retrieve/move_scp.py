"""Where C-MOVE sends to: a listener that only the PACS may reach."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import IPv4Address, IPv6Address, ip_address
from time import monotonic
from typing import NamedTuple

from gateway.archive.pacs import tls
from gateway.config.pacs import Pacs
from gateway.dimse.errors import Overloaded, Unreachable
from gateway.dimse.storage_scp import StorageScp
from gateway.dimse.store_handler import StoreHandler
from gateway.io.notifier import Notifier

_PRECEDENCE_SECONDS = 1.0


class Address(NamedTuple):
    """Where the PACS is to send."""

    ae_title: str
    host: str
    port: int


class MoveScp:
    """The storage SCP for our C-MOVEs. Moves that accept lossy syntaxes never run beside others.

    An incoming association doesn't say which move it serves, so it would otherwise be unknown
    whether a lossy syntax may be accepted on it.
    """

    def __init__(self, settings: Pacs, port: int, receiver: StoreHandler) -> None:
        self._settings = settings
        self.tls = tls.reloadable(settings.tls, ssl.Purpose.CLIENT_AUTH)
        self.listener = StorageScp(
            receiver,
            settings.move_host or "",
            port,
            timeout=settings.timeout,
            tls=self.tls.context if self.tls else None,
            admits=self._admits,
            uncompressed_only=settings.uncompressed_only,
        )
        self._senders: set[IPv4Address | IPv6Address] = set()
        self._starting = asyncio.Lock()
        self._moves = 0
        self._lossy_due = 0.0
        self._changed = Notifier()

    @asynccontextmanager
    async def expecting(self, *, lossy: bool) -> AsyncIterator[None]:
        """Wait until a move may run, for the length of the block. Call `prepare` first."""
        listener = self.listener
        began = monotonic()
        if lossy:
            self._lossy_due = began + _PRECEDENCE_SECONDS
        # Lossless moves make way for a lossy one, but only briefly if it must wait for a long one.
        while (self._moves and lossy != listener.takes_lossy) or (
            not lossy and monotonic() < self._lossy_due
        ):
            if monotonic() > began + self._settings.timeout:
                raise Overloaded(self._settings.timeout)
            await self._changed.wait_at_most(_PRECEDENCE_SECONDS / 4)
        self._moves += 1
        listener.takes_lossy = lossy
        if lossy:
            self._lossy_due = 0.0
        try:
            yield
        finally:
            self._moves -= 1
            listener.takes_lossy &= bool(self._moves)
            self._changed.notify_all()

    async def prepare(self) -> Address:
        """Listen, and return the AE title, host and port for the PACS to send to.

        The PACS's name is looked up each time, since it may have had no address, or another.
        """
        settings, listener = self._settings, self.listener
        async with self._starting:
            self._senders, facing = await asyncio.to_thread(_locate, settings.host, settings.port)
            if not listener.accepting:
                listener.host = settings.move_host or facing
                await listener.start()
        host = facing if listener.host in ("0.0.0.0", "::") else listener.host
        return Address(settings.calling_ae_title, host, listener.port)

    def _admits(self, text: str) -> bool:
        address = _address(text)
        if self._settings.move_senders:
            return any(address in network for network in self._settings.move_senders)
        return address in self._senders


def _locate(host: str, port: int) -> tuple[set[IPv4Address | IPv6Address], str]:
    """Return the PACS's addresses, and ours on the interface that reaches it. May block."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        # Of a name that has both kinds, IPv4 is what archives send to.
        family, kind, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        with socket.socket(family, kind) as probe:
            probe.connect(address)  # This picks a route, and sends nothing.
            return {_address(str(entry[4][0])) for entry in found}, probe.getsockname()[0]
    except OSError as error:
        raise Unreachable(
            f"The PACS's host {host} can't be found: {error.strerror}. Check the name."
        ) from None


def _address(text: str) -> IPv4Address | IPv6Address:
    return ip_address(text.partition("%")[0])
