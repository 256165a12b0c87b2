"""What other web pages can and can't do: Host, CORS, and content that a browser could run."""

import pytest

from gateway.cli.settings import load
from gateway.errors import SetupError
from tests.support.instances import SERIES, STUDY, dataset, image, path_of
from tests.support.raw_clients import bearer

VIEWER = "https://viewer.example"
BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,image/svg+xml,*/*;q=0.8"
SCRIPT = b'<html xmlns="http://www.w3.org/1999/xhtml"><script>alert(1)</script></html> '


@pytest.mark.parametrize(
    ("name", "value"), [("HOST", "0.0.0.0"), ("HOST", "gateway.example"), ("CORS_ORIGINS", "*")]
)
def test_opening_up_needs_a_decision_about_auth(name, value):
    environment = {f"GATEWAY_SERVER__{name}": value}

    with pytest.raises(SetupError, match="would open the archive"):
        load(archive="/data", environment=environment)
    assert load(archive="/data", environment=environment | {"GATEWAY_AUTH": "anonymous"}).auth


async def test_without_auth_only_loopback_and_the_public_host_are_answered(serve_folder):
    server = {"public_url": "https://pacs.example/dicomweb", "trusted_proxies": ["127.0.0.1"]}
    gateway = await serve_folder(dataset(), server=server)
    hosts = {
        200: ["localhost", "LOCALHOST:1", "127.0.0.1:80", "[::1]:8080", "PACS.example"],
        403: ["rebound.example", "localhost.rebound.example", "127.0.0.1.rebound.example"],
        400: ["localhost@rebound.example", "localhost/x", "localhost:port"],
    }

    for status, names in hosts.items():
        for name in names:
            for path in ("/dicomweb/studies", "/", "/metrics"):
                headers = {"Host": name, "X-Forwarded-Host": "localhost"}
                reply = await gateway.get(gateway.root + path, headers=headers)
                assert reply.status == status, (name, path)


async def test_a_listed_origin_can_read_streams_and_errors(serve_folder):
    settings = {"server": {"cors_origins": [VIEWER]}, "auth": {"tokens": ["secret"]}}
    gateway = await serve_folder(image(b"1234"), **settings)
    cases = [
        (f"/studies/{STUDY}", "secret", 200),
        ("/studies?PatientID=nobody", "secret", 204),
        ("/studies?limit=x", "secret", 400),
        ("/studies", "wrong", 401),
        ("/nothing", "secret", 404),
    ]

    for path, token, status in cases:
        reply = await gateway.get(path, headers={"Origin": VIEWER} | bearer(token))

        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (status, VIEWER)
        assert "Origin" in reply.headers["Vary"]
        assert "Content-Range" in reply.headers["Access-Control-Expose-Headers"]
        assert "Access-Control-Allow-Credentials" not in reply.headers


@pytest.mark.parametrize(
    ("listed", "origin", "allowed"),
    [
        ([VIEWER], VIEWER, VIEWER),
        (["*"], VIEWER, "*"),
        ([VIEWER], f"{VIEWER}.other.example", None),
        ([VIEWER], "null", None),
        ([], VIEWER, None),
    ],
)
async def test_a_preflight_needs_a_listed_origin_and_no_token(
    serve_folder, listed, origin, allowed
):
    gateway = await serve_folder(server={"cors_origins": listed}, auth={"tokens": ["secret"]})
    asking = {"Origin": origin, "Access-Control-Request-Method": "GET"}

    preflight = await gateway.get("/studies", method="OPTIONS", headers=asking)
    search = await gateway.get("/studies", headers={"Origin": origin} | bearer("secret"))

    assert preflight.status == (204 if allowed else 403)
    granted = preflight.headers.get("Access-Control-Allow-Headers", "")
    assert ("authorization" in granted) == bool(allowed)
    for reply in (preflight, search):
        assert reply.headers.get("Access-Control-Allow-Origin") == allowed


async def test_a_form_on_another_page_cannot_store(serve_folder):
    gateway = await serve_folder(writable=True)

    for kind in ("text/plain", "multipart/form-data; boundary=x"):
        headers = {"Content-Type": kind}
        reply = await gateway.get("/studies", method="POST", data=b"x", headers=headers)
        assert reply.status == 415


@pytest.mark.parametrize("claimed", ["text/html", "image/svg+xml", "text/XML", "application/pdf"])
async def test_a_stored_script_is_never_active_content(serve_folder, claimed):
    document = dataset(EncapsulatedDocument=SCRIPT * 20, MIMETypeOfEncapsulatedDocument=claimed)
    gateway, path = await serve_folder(document), path_of(document)
    uids = f"studyUID={STUDY}&seriesUID={SERIES}&objectUID={document.SOPInstanceUID}"
    bulk = (await gateway.metadata(path))["00420011"]["BulkDataURI"]
    urls = [path, f"{path}/rendered", f"{path}/metadata", bulk, f"/wado?requestType=WADO&{uids}"]
    harmless = ("multipart/related", "application/dicom+json", "application/problem+json")

    for url in urls:
        for accept in (BROWSER, claimed, "application/dicom+xml"):
            headers = (await gateway.get(url, accept)).headers
            kind = headers["Content-Type"].partition(";")[0]

            assert headers["X-Content-Type-Options"] == "nosniff"
            if kind in ("text/xml", "application/dicom+xml"):
                assert headers["Content-Security-Policy"] == "sandbox; default-src 'none'"
            else:
                assert kind in (*harmless, "application/dicom", "application/pdf"), (url, accept)
