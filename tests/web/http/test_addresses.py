"""The URLs that answers hold, and the address that the audit trail records."""

import datetime
import ssl

import aiohttp
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from yarl import URL

from gateway.errors import SetupError
from tests.support.instances import STUDY, dataset
from tests.support.raw_clients import audit_lines

TRUSTING = {"trusted_proxies": ["127.0.0.1", "10.0.0.0/8"]}
CLIENT, FORGED = "192.0.2.7", "198.51.100.1"
STANDARD = {"Forwarded": f'for={CLIENT};proto=https;host="pacs.example:8443"'}
CUSTOMARY = {
    "X-Forwarded-For": CLIENT,
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Host": "pacs.example",
    "X-Forwarded-Port": "8443",
    "X-Forwarded-Prefix": "/imaging/",
}
PYTHON = {"User-Agent": "python-requests/2.32"}
INNER, OUTER = "http://inner/dicomweb", "https://pacs.example:8443"


async def base_of(gateway, headers, **options):
    [study] = (await gateway.get("/studies", headers=headers, **options)).json
    return study["00081190"]["Value"][0].removesuffix(f"/studies/{STUDY}")


@pytest.mark.parametrize(
    ("server", "headers", "base", "address"),
    [
        ({}, STANDARD | CUSTOMARY, INNER, "127.0.0.1"),
        ({"trusted_proxies": ["10.0.0.0/8"]}, STANDARD | CUSTOMARY, INNER, "127.0.0.1"),
        (TRUSTING, {}, INNER, "127.0.0.1"),
        (TRUSTING, STANDARD, f"{OUTER}/dicomweb", CLIENT),
        (TRUSTING, CUSTOMARY, f"{OUTER}/imaging/dicomweb", CLIENT),
        (TRUSTING, STANDARD | CUSTOMARY, f"{OUTER}/imaging/dicomweb", CLIENT),
        (TRUSTING, {"X-Forwarded-For": f"{FORGED}, {CLIENT}, 10.1.1.1"}, INNER, CLIENT),
        (TRUSTING, {"X-Forwarded-For": "10.2.2.2, 10.1.1.1"}, INNER, "10.2.2.2"),
        (TRUSTING, {"Forwarded": f"for={FORGED};host=forged, for={CLIENT}"}, INNER, CLIENT),
        (TRUSTING, {"Forwarded": 'for="[2001:db8::1]:4711"'}, INNER, "2001:db8::1"),
        (TRUSTING, {"Forwarded": f"for={FORGED}", "X-Forwarded-For": CLIENT}, INNER, "127.0.0.1"),
        (TRUSTING, PYTHON | {"X-Forwarded-For": CLIENT}, INNER, CLIENT),
        (
            TRUSTING | {"public_url": "https://a.example/b/"},
            CUSTOMARY,
            "https://a.example/b",
            CLIENT,
        ),
    ],
)
async def test_only_trusted_proxies_are_believed(
    serve_folder, tmp_path, server, headers, base, address
):
    audit = tmp_path / "audit"
    gateway = await serve_folder(dataset(), server=server, auth="anonymous", audit={"file": audit})

    assert await base_of(gateway, {"Host": "inner"} | headers) == base
    assert (await audit_lines(audit, 1))[0]["address"] == address


async def test_a_proxy_cannot_put_just_anything_in_urls(serve_folder):
    gateway = await serve_folder(dataset(), server=TRUSTING)
    faults = {"Proto": "javascript", "Host": 'a"b', "Port": "80/x", "Prefix": '/"><x'}

    for name, value in faults.items():
        headers = {"Host": "localhost", f"X-Forwarded-{name}": value}
        assert (await gateway.get("/studies", headers=headers)).status == 400


@pytest.mark.parametrize("server", [{}, TRUSTING])
async def test_only_a_direct_request_to_loopback_gets_the_port_it_left_out(serve_folder, server):
    gateway = await serve_folder(dataset(), server=server, auth="anonymous")
    port = URL(gateway.url).port
    cases = [
        ({"Host": "127.0.0.1"}, f"127.0.0.1:{port}"),
        ({"Host": "localhost"}, f"localhost:{port}"),
        ({"Host": "[::1]"}, f"[::1]:{port}"),
        ({"Host": "localhost:81"}, "localhost:81"),
        ({"Host": "localhost:80"}, "localhost"),
        ({"Host": "localhost", "X-Forwarded-For": CLIENT}, "localhost"),
        ({"Host": "localhost", "Forwarded": f"for={CLIENT}"}, "localhost"),
        ({"Host": "pacs.example"}, "pacs.example"),
    ]

    for headers, authority in cases:
        for client in PYTHON, {"User-Agent": "curl/8.5.0"}:
            assert await base_of(gateway, headers | client) == f"http://{authority}/dicomweb"


def self_signed(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=localhost"), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return path


async def test_https_serves_https_urls_and_no_plain_http(serve_folder, tmp_path):
    certificate = self_signed(tmp_path / "server.pem")
    gateway = await serve_folder(dataset(), server={"tls": {"certificate": certificate}})
    trust = ssl.create_default_context(cafile=certificate)

    base = await base_of(gateway, {}, ssl=trust, server_hostname="localhost")

    assert base == f"https://127.0.0.1:{URL(gateway.url).port}/dicomweb"
    with pytest.raises(aiohttp.ClientError):
        await gateway.get(gateway.url.replace("https", "http") + "/studies")


async def test_a_bad_certificate_stops_the_start(serve_folder, tmp_path):
    (tmp_path / "server.pem").write_text("not a certificate")

    with pytest.raises(SetupError, match=r"server\.tls"):
        await serve_folder(server={"tls": {"certificate": tmp_path / "server.pem"}})
