"""Walks the router, so that a route which is added later is tested without being listed."""

import time
from itertools import cycle

import pytest

from gateway.audit.trail import AuditTrail
from gateway.errors import Unavailable
from tests.support.cookie_browser import share
from tests.support.instances import PLANTED_NAME, SERIES, STUDY, image, to_bytes
from tests.support.raw_clients import audit_lines, bearer, connection, large_instance, request

INSTANCE = image(b"\1\2\3\4")
UIDS = {"study": STUDY, "series": SERIES, "instance": INSTANCE.SOPInstanceUID}
WADO = "?requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={instance}".format(**UIDS)
WITHOUT_DATA = ("/", "/healthz", "/readyz", "/metrics", "/openapi.json", "/link", "/callback")
STATIC = ("/page/", "/sign-in/")
SIGNING_IN = ("/session", "/login")
BESIDE_THE_SERVICE = {
    "/links": ("share", ""),
    "/ohif": ("GET", ""),
    "/ohif/{file}": ("GET", f"?StudyInstanceUIDs={STUDY}"),
    "/ohif/studies": ("GET", f"?StudyInstanceUIDs={STUDY}"),
    "/ohif/priors": ("GET", f"?StudyInstanceUIDs={STUDY}"),
    "/IHEInvokeImageDisplay": ("GET", f"?requestType=STUDY&studyUID={STUDY}"),
}
"""The way and the query by which each is used. A route that no table names must be DICOMweb's."""
WRITING = ("POST", "share")
TOKENS = [
    {"token": "all", "store": True, "share": True},
    {"token": "other-study", "store": True, "share": True, "studies": ["1.2.4"]},
    {"token": "no-study", "store": True, "share": True, "studies": []},
    {"token": "only-stores", "store": True, "read": False},
    "only-reads",
]


@pytest.fixture
def serve(request, serve_folder, serve_pacs):
    """A refusal comes before the archive is asked, so only a search's scope needs each kind."""
    return serve_pacs if getattr(request, "param", "") == "pacs" else serve_folder


@pytest.fixture
async def gateway(serve, issuer, key_file, tmp_path):
    (viewer := tmp_path / "ohif").mkdir()
    (viewer / "index.html").write_text('<script src="/app-config.js"></script>')
    auth = {"tokens": TOKENS, "oidc": issuer.settings(), "proxy": {}}
    auth["links"] = {"key_file": key_file}
    server = {"trusted_proxies": ["127.0.0.1"]}
    return await serve(INSTANCE, writable=True, auth=auth, server=server, viewer={"folder": viewer})


async def ask(gateway, way, url, credential):
    """A credential is a token, or the headers that a browser or a proxy adds."""
    headers = bearer(credential) if isinstance(credential, str) else credential
    if way == "form" and isinstance(credential, str):
        return await gateway.get(url, method="POST", data={"access_token": credential})
    if way == "form":
        return await gateway.get(url, method="POST", data={"access_token": "x"}, headers=headers)
    if way == "share":
        return await gateway.get(url, method="POST", json={"studies": [STUDY]}, headers=headers)
    if way == "POST":
        return await gateway.store(to_bytes(INSTANCE), path=url, headers=headers)
    return await gateway.get(url, method=way, headers=headers, allow_redirects=False)


@pytest.fixture
async def accesses(gateway):
    """Each way and URL that reaches data."""
    path = "/studies/{study}/series/{series}/instances/{instance}/metadata".format(**UIDS)
    [model] = (await gateway.get(path, headers=bearer("all"))).json
    version = model["7FE00010"]["BulkDataURI"].split("/")[-2]
    values = UIDS | {"version": version, "path": "7FE00010", "frames": "1", "file": "viewer"}
    found = []
    for template in gateway.running.router.templates:
        if template in WITHOUT_DATA + SIGNING_IN or template.startswith(STATIC):
            continue
        for ending in [""] if template == "/ohif" else ["", "/"]:
            url = gateway.root + template.format(**values) + ending
            if template in BESIDE_THE_SERVICE:
                way, query = BESIDE_THE_SERVICE[template]
                url, ways = url + query, [way]
            else:
                url += WADO if "/wado" in template else ""
                ways = (await ask(gateway, "OPTIONS", url, "all")).headers["Allow"].split(", ")
                ways += ["form"] * ("GET" in ways)
            found += [(way, url) for way in (ways[:1] if ending else ways)]
    assert {way for way, _ in found} == {"GET", "HEAD", "POST", "OPTIONS", "form", "share"}
    assert all(any(part in url for _, url in found) for part in ("/wado", "/7FE00010/frames/1"))
    return found


def is_served(reply):
    return reply.status in (200, 201, 302, 307)


@pytest.fixture
def cookies_for(gateway, browser_for):
    async def sign_in(token):
        browser = await browser_for(gateway)
        assert (await browser.sign_in(token=token)).status == 200
        return browser.cookies

    return sign_in


async def link_to(gateway, study, lifetime="1h"):
    return (await share(gateway, "all", studies=[study], expires_in=lifetime)).json["token"]


async def test_every_data_route_serves_the_right_token(gateway, accesses):
    """So a refusal in the tests below means one."""
    for way, url in accesses:
        assert is_served(await ask(gateway, way, url, "all")), (way, url)


async def test_every_data_route_refuses_a_credential_that_does_not_hold(
    gateway, accesses, issuer, cookies_for, link_clock
):
    link, expired = await link_to(gateway, STUDY), await link_to(gateway, STUDY, "1m")
    invalid = [
        {},
        "wrong",
        issuer.token(exp=int(time.time()) - 60),
        issuer.token(aud="another-service"),
        expired,
        link[:-1],
        await cookies_for(expired),
    ]
    for token in "all", link, issuer.token():
        name, _, value = (await cookies_for(token))["Cookie"].partition("=")
        invalid.append({"Cookie": f"{name}={value[:-8]}"})
    link_clock.ahead = 62
    for way, url in accesses:
        for credential in invalid:
            reply = await ask(gateway, way, url, credential)
            assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer"), url


@pytest.mark.parametrize("serve", ["folder", "pacs"], indirect=True)
async def test_every_data_route_keeps_to_a_credentials_studies(
    gateway, accesses, issuer, cookies_for
):
    scope = "dicomweb.store dicomweb.share"
    tokens = ["other-study", "no-study", issuer.token(studies=["1.2.4"], scope=scope)]
    link = await link_to(gateway, "1.2.4")
    readers = [link, *[await cookies_for(token) for token in (*tokens, link)]]
    for way, url in accesses:
        # Capabilities and the viewer's own address tell nothing of the archive.
        if way == "OPTIONS" or url.rstrip("/") in (gateway.url, f"{gateway.root}/ohif"):
            continue
        for credential in tokens + (readers[:1] if way == "form" else readers):
            reply = await ask(gateway, way, url, credential)
            # With no study in the URL, a search finds nothing and an upload stores nothing.
            empty = {"POST": 409 if credential in tokens else 403, "share": 403}.get(way, 204)
            assert reply.status == (403 if STUDY in url else empty), (way, url)
            assert PLANTED_NAME.encode() not in reply.body


async def test_every_data_route_needs_its_right(gateway, accesses, cookies_for):
    storers = ["only-stores", await cookies_for("only-stores")]
    for way, url in accesses:
        for credential in ["only-reads"] if way in WRITING else storers:
            if way != "OPTIONS" and (way != "form" or isinstance(credential, str)):
                assert (await ask(gateway, way, url, credential)).status == 403, (way, url)


async def test_links_cookies_and_a_proxys_header_only_read_and_only_for_our_pages(
    gateway, accesses, issuer, cookies_for
):
    link = await link_to(gateway, STUDY)
    tokens = "all", issuer.token(scope="dicomweb.store dicomweb.share"), link
    ambient = [{"X-Forwarded-User": "radiologist"}, *[await cookies_for(t) for t in tokens]]
    readers = cycle([link, *ambient])
    for way, url in accesses:
        if way in WRITING:
            for credential in link, *ambient:
                assert (await ask(gateway, way, url, credential)).status == 403, (way, url)
        elif way == "GET":
            assert is_served(await ask(gateway, way, url, next(readers))), url
        for credential in ambient:
            reply = await ask(gateway, way, url, credential | {"Sec-Fetch-Site": "same-site"})
            assert reply.status == (401 if way == "form" else 403), (way, url)


async def test_the_open_routes_hold_no_data(gateway):
    await gateway.get("/studies", headers=bearer("all"))
    static = [path for path in gateway.running.router.templates if path.startswith(STATIC)]

    for path in *WITHOUT_DATA, *SIGNING_IN, *static, "/studies":
        reply = await gateway.get(gateway.root + path)

        assert reply.status == (404 if path in ("/login", "/studies") else 200), path
        assert PLANTED_NAME.encode() not in reply.body
        assert STUDY.encode() not in reply.body


async def test_open_routes_take_no_stream_leave_no_record_and_outlast_a_refusal(
    serve_folder, tmp_path, monkeypatch
):
    audit = tmp_path / "audit"
    gateway = await serve_folder(large_instance(), server={"max_streams": 1}, audit={"file": audit})
    paths = "/", "/page/main.js", "/healthz", "/readyz", "/openapi.json", "/callback?state=secret"

    async def statuses():
        return {(await gateway.get(gateway.root + path)).status for path in paths}

    def fail(_):
        raise Unavailable("The audit trail fails.")

    async with connection(gateway.url, request(f"/studies/{STUDY}")) as download:
        await download()
        assert ((await gateway.get("/studies")).status, await statuses()) == (503, {200})
    await audit_lines(audit, 2)
    monkeypatch.setattr(AuditTrail, "require_working", fail)
    assert (await statuses(), (await gateway.get("/studies")).status) == ({200}, 503)

    recorded = [line["transaction"] for line in await audit_lines(audit, 3)]
    assert recorded == ["Other", "RetrieveStudy", "Other"]
