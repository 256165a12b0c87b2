"""Which certificates the gateway accepts: from an OIDC issuer, and from a PACS."""

import asyncio
import socket
import ssl

import pytest

from gateway.archive.pacs import tls
from gateway.config.pacs import PacsTls
from gateway.errors import SetupError
from tests.support.certificates import PlainCa
from tests.support.instances import dataset
from tests.support.issuer import running_issuer
from tests.support.raw_clients import bearer

PEERS = {"signed": True, "another CA": False, "expired": False}
SERVERS = PEERS | {"another host": False}


@pytest.fixture(autouse=True)
def strict_defaults(monkeypatch):
    """Gives every Python the defaults of 3.13."""
    create = ssl.create_default_context

    def create_strict(*arguments, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_strict)


@pytest.fixture
def ca(tmp_path):
    return PlainCa(tmp_path)


@pytest.fixture
def peer(kind, ca, tmp_path):
    signer = PlainCa(tmp_path, "other-ca") if kind == "another CA" else ca
    address = "127.0.0.2" if kind == "another host" else "127.0.0.1"
    return signer.issue("peer", address, expired=kind == "expired")


def showing(identity, protocol):
    """A context that shows a certificate, and checks none."""
    context = ssl.SSLContext(protocol)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(identity.certificate, identity.key)
    return context


async def verifies(client, server):
    """Whether a handshake between these contexts passes each side's check of the other."""

    def shake(context, sock, **options):
        sock.settimeout(10)
        with context.wrap_socket(sock, **options) as secured:
            secured.sendall(b"!")
            return secured.recv(1)

    one, other = socket.socketpair()
    ends = await asyncio.gather(
        asyncio.to_thread(shake, client, one, server_hostname="127.0.0.1"),
        asyncio.to_thread(shake, server, other, server_side=True),
        return_exceptions=True,
    )
    refused = any(isinstance(end, ssl.SSLCertVerificationError) for end in ends)
    assert refused or ends == [b"!", b"!"]
    return not refused


async def test_strict_checking_refuses_the_plain_ca(ca):
    server = showing(ca.issue("peer"), ssl.PROTOCOL_TLS_SERVER)

    assert not await verifies(ssl.create_default_context(cafile=ca.certificate), server)


@pytest.mark.parametrize(("kind", "accepted"), SERVERS.items())
async def test_an_issuer_is_checked_against_a_plain_ca(
    serve_folder, ca, peer, accepted, monkeypatch
):
    monkeypatch.setenv("SSL_CERT_FILE", str(ca.certificate))

    async with running_issuer(showing(peer, ssl.PROTOCOL_TLS_SERVER)) as issuer:
        gateway = await serve_folder(dataset(), auth={"oidc": issuer.settings()})
        reply = await gateway.get("/studies", headers=bearer(issuer.token()))

    assert reply.status == (200 if accepted else 503)


@pytest.mark.parametrize(("kind", "accepted"), SERVERS.items())
async def test_a_pacs_that_we_call_is_checked_against_a_plain_ca(ca, peer, accepted):
    ours = tls.context(PacsTls(ca=ca.certificate), ssl.Purpose.SERVER_AUTH)

    assert await verifies(ours, showing(peer, ssl.PROTOCOL_TLS_SERVER)) == accepted


@pytest.mark.parametrize("ca_is_named", [True, False])
@pytest.mark.parametrize(("kind", "accepted"), PEERS.items())
async def test_a_pacs_that_calls_us_is_checked_against_a_plain_ca(
    ca, peer, accepted, ca_is_named, monkeypatch
):
    own, named = ca.issue("gateway"), ca.certificate if ca_is_named else None
    if not ca_is_named:
        monkeypatch.setenv("SSL_CERT_FILE", str(ca.certificate))
    settings = PacsTls(ca=named, certificate=own.certificate, key=own.key)

    ours = tls.context(settings, ssl.Purpose.CLIENT_AUTH)

    assert await verifies(showing(peer, ssl.PROTOCOL_TLS_CLIENT), ours) == accepted


@pytest.mark.parametrize("name", ["ca", "certificate", "key"])
@pytest.mark.parametrize("content", [None, "not PEM"])
def test_a_file_that_cannot_be_loaded_is_named(ca, tmp_path, name, content):
    own, bad = ca.issue("gateway"), tmp_path / "bad.pem"
    if content:
        bad.write_text(content)
    files = {"ca": ca.certificate, "certificate": own.certificate, "key": own.key, name: bad}

    with pytest.raises(SetupError, match=r"archive\.pacs\.tls.*bad\.pem"):
        tls.context(PacsTls(**files), ssl.Purpose.SERVER_AUTH)
