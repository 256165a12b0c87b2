"""The storage SCP to which a PACS sends what a C-MOVE asked for."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass

from gateway.dicom.status import NOT_AUTHORIZED, OUT_OF_RESOURCES, SUCCESS
from gateway.dimse import negotiation
from gateway.dimse.commands import CommandField
from gateway.dimse.connection import Connection
from gateway.dimse.errors import Released
from gateway.dimse.provider import DimseProvider
from gateway.dimse.store_handler import StoreHandler, receive, respond
from gateway.errors import GatewayError, SetupError
from gateway.telemetry.logs import get_logger

_ACCEPT_RETRY_SECONDS = 0.5
_REFUSALS = {
    NOT_AUTHORIZED: "No C-MOVE asked for the instance. Nothing else can be sent to move_port.",
    OUT_OF_RESOURCES: "The instance could not be written. Check the disk of state_dir.",
}
_log = get_logger(__name__)


@dataclass(eq=False, repr=False)
class StorageScp:
    """A storage SCP that accepts any SOP class and AE title, and passes instances to a handler.

    `admits` checks a peer's IP address before a byte is read. At most `max_connections` are served
    at once. Other peers wait, since a rejected C-MOVE is lost and a delayed one is not. To require
    client certificates, give a `tls` context that does.
    """

    handler: StoreHandler
    host: str
    port: int
    """The port to listen on. If it is 0, `start` replaces it with the port in use."""
    timeout: float = 30.0
    tls: ssl.SSLContext | None = None
    admits: Callable[[str], bool] = lambda _: True
    max_connections: int = 32
    uncompressed_only: bool = False

    def __post_init__(self) -> None:
        self.takes_lossy = False
        """Whether new associations get a lossy syntax where they also offer a lossless one."""
        self.lossy_declined = 0
        """The number of associations that offered both kinds, and were given the lossless one."""
        self.accepting: asyncio.Task[None] | None = None
        """The task that listens, once it has been started."""
        self._serving: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            found = await loop.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
            family, *_, address = found[0]
            server = socket.create_server(address, family=family)
        except OSError as error:
            raise SetupError(
                f"Can't listen for C-MOVE on {self.host}, port {self.port}: {error.strerror}. "
                "Check move_host and move_port."
            ) from None
        server.setblocking(False)
        self.port = server.getsockname()[1]
        self.accepting = asyncio.create_task(self._accept(server))
        self.accepting.add_done_callback(lambda _: server.close())

    async def close(self) -> None:
        """Stop listening, and abort the transfers under way."""
        if self.accepting:
            tasks = (self.accepting, *self._serving)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _accept(self, server: socket.socket) -> None:
        # asyncio's own server would start a TLS handshake before we could check or count the peer.
        loop = asyncio.get_running_loop()
        while True:
            while len(self._serving) >= self.max_connections:
                await asyncio.wait(self._serving, return_when=asyncio.FIRST_COMPLETED)
            try:
                client, (address, *_) = await loop.sock_accept(server)
            except OSError as error:
                _log.warning("move_listener_cannot_accept", cause=error.strerror)
                await asyncio.sleep(_ACCEPT_RETRY_SECONDS)
                continue
            if self.admits(address):
                task = asyncio.create_task(self._serve(client, address))
                self._serving.add(task)
                task.add_done_callback(self._serving.discard)
            else:
                client.close()
                _log.warning("move_sender_refused", peer=address)
            await asyncio.sleep(0)  # While peers queue, accepting never yields.

    async def _serve(self, client: socket.socket, address: str) -> None:
        provider = None
        try:
            # One deadline covers TLS and negotiation, so that a slow peer can't hold a slot.
            async with asyncio.timeout(self.timeout):
                # We keep our own reference, since with TLS uvloop returns its wrapper protocol.
                connection = Connection(self.timeout)
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: connection, client, ssl=self.tls
                )
                provider = DimseProvider(connection)
                await self._negotiate(provider)
            await self._respond_to_all(provider, address)
        except Released:
            pass
        except (GatewayError, OSError) as error:
            # A handler's OSError may name a file, so only its type is logged.
            cause = str(error) if isinstance(error, GatewayError | ssl.SSLError) else None
            _log.info("move_association_ended", peer=address, cause=cause or type(error).__name__)
        except Exception:
            _log.exception("move_receiver_failed", peer=address)
        finally:
            if provider:
                provider.abort()

    async def _negotiate(self, provider: DimseProvider) -> None:
        response, provider.parameters = await asyncio.to_thread(
            negotiation.accept,
            await provider.receive_control(),
            uncompressed_only=self.uncompressed_only,
            lossy=self.takes_lossy,
        )
        self.lossy_declined += provider.parameters.declined_lossy
        provider.connection.write(response)

    async def _respond_to_all(self, provider: DimseProvider, address: str) -> None:
        """Respond to requests until the association ends. Each failure status is logged once."""
        logged = {SUCCESS}
        while True:
            request = await provider.receive_message()
            if request.command.command_field == CommandField.C_ECHO_RQ:
                respond(provider, request, SUCCESS)
            elif request.command.command_field != CommandField.C_STORE_RQ:
                raise provider.violation("a request that is neither C-STORE nor C-ECHO")
            elif (status := await receive(provider, request, self.handler)) not in logged:
                logged.add(status)
                cause = _REFUSALS.get(status, "The instance could not be read.")
                _log.warning(
                    "move_store_refused", peer=address, status=f"{status:04X}", cause=cause
                )
