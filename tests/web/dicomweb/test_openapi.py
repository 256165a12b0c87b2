"""`/openapi.json` is valid, and describes the routes that the server really has."""

import pytest
from openapi_spec_validator import OpenAPIV31SpecValidator

from gateway.web.dicomweb.routes import ROUTES


async def document_of(gateway):
    reply = await gateway.get(f"{gateway.root}/openapi.json")
    assert reply.status == 200
    return reply.json


@pytest.mark.parametrize(
    ("auth", "security"), [(None, []), ("anonymous", []), ({"tokens": ["t"]}, [{"bearer": []}])]
)
async def test_it_passes_a_validator_and_says_whether_a_token_is_needed(
    serve_folder, auth, security
):
    document = await document_of(await serve_folder(writable=True, auth=auth))

    OpenAPIV31SpecValidator(document).validate()
    assert document["security"] == security


@pytest.mark.parametrize("writable", [False, True])
async def test_its_paths_and_methods_are_those_that_the_server_allows(serve_folder, writable):
    gateway = await serve_folder(writable=writable, server={"prefix": "/rs", "ops_port": 0})
    values = dict.fromkeys(("study", "series", "instance", "version", "frames"), "1")
    allowed = {}
    for template in gateway.running.router.templates:
        if (path := template.removeprefix("/rs")) != template:
            reply = await gateway.get(path.format(**values, path="7FE00010"), method="OPTIONS")
            allowed[path or "/"] = set(reply.headers["Allow"].lower().split(", "))

    document = await document_of(gateway)

    assert document["servers"] == [{"url": gateway.url}]
    service = {path: item for path, item in document["paths"].items() if "servers" not in item}
    assert {path: {*item, "head", "options"} for path, item in service.items()} == allowed
    assert ("post" in allowed["/studies"]) == writable


async def test_each_operation_has_its_routes_name_parameters_and_media_types(serve_folder):
    paths = (await document_of(await serve_folder(writable=True)))["paths"]

    for route in ROUTES:
        operation = paths[route.path][route.method.lower()]
        in_query = [p["name"] for p in operation["parameters"] if p["in"] == "query"]
        assert operation["operationId"] == route.name
        assert in_query == [name.strip("{}") for name in route.parameters]
        assert set(operation["responses"]["200"]["content"]) == set(map(str, route.offers.types))
