"""Walks the router, so that a route which is added later is tested without being listed."""

import time

import pytest

from tests.support.instances import PLANTED_NAME, SERIES, STUDY, image, to_bytes
from tests.web.clients import bearer

INSTANCE = image(b"\1\2\3\4")
UIDS = {"study": STUDY, "series": SERIES, "instance": INSTANCE.SOPInstanceUID}
WADO = "?requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={instance}".format(**UIDS)
WITHOUT_DATA = ("/", "/healthz", "/readyz", "/metrics", "/openapi.json", "/{rest}")
TOKENS = [
    {"token": "all", "store": True},
    {"token": "other-study", "store": True, "studies": ["1.2.4"]},
    {"token": "no-study", "store": True, "studies": []},
    {"token": "only-stores", "store": True, "read": False},
    "only-reads",
]


@pytest.fixture
async def gateway(serve, issuer):
    auth = {"tokens": TOKENS, "oidc": issuer.settings()}
    return await serve(INSTANCE, writable=True, auth=auth)


async def ask(gateway, way, url, token):
    headers = bearer(token) if token else {}
    if way == "form":
        return await gateway.get(url, method="POST", data={"access_token": token or ""})
    if way == "POST":
        return await gateway.store(to_bytes(INSTANCE), path=url, headers=headers)
    return await gateway.get(url, method=way, headers=headers)


@pytest.fixture
async def accesses(gateway):
    """Each way and URL that reaches data. Each is shown to work, so that a refusal means one."""
    path = "/studies/{study}/series/{series}/instances/{instance}/metadata".format(**UIDS)
    [model] = (await gateway.get(path, headers=bearer("all"))).json
    version = model["7FE00010"]["BulkDataURI"].split("/")[-2]
    values = UIDS | {"version": version, "path": "7FE00010", "frames": "1"}
    found = []
    templates = [
        template + ending
        for template in gateway.running.router.templates
        if template not in WITHOUT_DATA and not template.startswith("/page/")
        for ending in ("", "/")
    ]
    for template in templates:
        url = gateway.root + template.format(**values) + (WADO if "/wado" in template else "")
        allowed = (await ask(gateway, "OPTIONS", url, "all")).headers["Allow"].split(", ")
        for way in allowed + ["form"] * ("GET" in allowed):
            assert (await ask(gateway, way, url, "all")).status == 200, (way, url)
            found.append((way, url))
    assert {way for way, _ in found} == {"GET", "HEAD", "POST", "OPTIONS", "form"}
    assert all(any(part in url for _, url in found) for part in ("/wado", "/7FE00010/frames/1"))
    return found


async def test_every_data_route_refuses_all_but_the_right_token(gateway, accesses, issuer):
    invalid = [
        None,
        "wrong",
        issuer.token(exp=int(time.time()) - 60),
        issuer.token(aud="another-service"),
    ]
    confined = ["other-study", "no-study", issuer.token(studies=["1.2.4"], scope="dicomweb.store")]
    for way, url in accesses:
        for token in invalid:
            reply = await ask(gateway, way, url, token)
            if way == "form" and not token:  # Without a token, it is a POST like any other.
                assert reply.status in (401, 405), url
            else:
                assert (reply.status, reply.headers["WWW-Authenticate"]) == (401, "Bearer"), url
        if (
            way == "OPTIONS" or url.rstrip("/") == gateway.url
        ):  # Capabilities tell nothing of the archive.
            continue
        for token in confined:
            reply = await ask(gateway, way, url, token)
            # With no study in the URL, a search finds nothing and an upload stores nothing.
            expected = 403 if STUDY in url else 409 if way == "POST" else 204
            assert reply.status == expected, (way, url)
            assert PLANTED_NAME.encode() not in reply.body
        other_right = "only-reads" if way == "POST" else "only-stores"
        assert (await ask(gateway, way, url, other_right)).status == 403, (way, url)


async def test_the_open_routes_hold_no_data(gateway):
    await gateway.get("/studies", headers=bearer("all"))

    for path in WITHOUT_DATA:
        reply = await gateway.get(gateway.root + path.format(rest="studies"))

        assert reply.status == (404 if path == "/{rest}" else 200)
        assert PLANTED_NAME.encode() not in reply.body
        assert STUDY.encode() not in reply.body
