"""OPTIONS tells the truth about each resource."""

from xml.etree import ElementTree

from gateway.web.dicomweb.routes import ROUTES
from tests.support.instances import image, path_of


def methods(node, path=""):
    for method in node.get("method", []):
        yield path, method
    for child in node.get("resource", []):
        yield from methods(child, f"{path}/{child['@path']}")


async def listed(gateway, path=""):
    reply = await gateway.get(path, "application/json", method="OPTIONS")
    assert reply.json["application"]["resources"]["@base"] == gateway.url
    return list(methods(reply.json["application"]["resources"]))


async def test_both_forms_list_every_route_and_storing_only_where_it_works(serve_folder):
    writable, read_only = await serve_folder(writable=True), await serve_folder()

    tree = ElementTree.fromstring((await writable.get("", method="OPTIONS")).body)

    assert tree.tag == "{http://wadl.dev.java.net/2009/02}application"
    assert {node.get("id") for node in tree.findall(".//{*}method")} == {
        route.name for route in ROUTES
    }
    assert {(p, m["@name"]) for p, m in await listed(writable)} == {
        (r.path, r.method) for r in ROUTES
    }
    assert {method["@name"] for _, method in await listed(read_only)} == {"GET"}


async def test_each_type_that_a_resource_lists_is_negotiated(serve_folder):
    ds = image(b"abcd")
    gateway = await serve_folder(ds)
    below = [
        (path, method) for path, method in await listed(gateway, path_of(ds)) if "{" not in path
    ]

    assert len(below) == 6
    for path, method in below:
        for number, representation in enumerate(method["response"][0]["representation"]):
            reply = await gateway.get(path, representation["@mediaType"])
            if number == 0 or reply.status == 200:
                assert reply.status == 200, (path, representation)
                continue
            # This one image can't take every type, but none may be unknown.
            assert reply.status == 406, (path, representation)
            assert "none of the accepted" not in reply.detail
