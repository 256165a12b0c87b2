"""The answer to OPTIONS: the routes below a resource, as WADL (PS3.18 8.9, Annexes G and H)."""

from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree

import msgspec

from gateway.dicom import charsets, syntaxes
from gateway.dicom.pixels import codecs
from gateway.payload.body.response import Response
from gateway.payload.negotiation import media_types, offers
from gateway.payload.negotiation.accept import ANY_SYNTAX, Offer
from gateway.web.http.context import RequestContext
from gateway.web.http.route import Route

_NAMESPACE = "http://wadl.dev.java.net/2009/02"

Node = dict[str, Any]
"""A WADL element as JSON. Attributes start with @, and a child that may repeat is a list."""


async def describe(ctx: RequestContext, *, routes: Iterable[Route], template: str) -> Response:
    """Return the capabilities of the resource at the path `template`, and of all below it."""
    steps = template.split("/")[1:]
    filled = [step.format_map(ctx.path_params) for step in steps]
    root: Node = {"@base": ctx.service.base}
    for route in routes:
        path = route.path.split("/")[1:]
        if path[: len(steps)] == steps:
            node = root
            for step in ["/".join(filled)] * bool(steps) + path[len(steps) :]:
                node = _child(node, step)
            node.setdefault("method", []).append(_method(route))
    document = {"resources": root}
    kind = ctx.accepted[0].media_type
    if kind != media_types.WADL:
        return Response(kind, [msgspec.json.encode({"application": document})], compressible=True)
    tree = _element("application", document | {"@xmlns": _NAMESPACE})
    return Response(
        kind, [ElementTree.tostring(tree, "utf-8", xml_declaration=True)], compressible=True
    )


def _child(node: Node, step: str) -> Node:
    children: list[Node] = node.setdefault("resource", [])
    if not (found := next((child for child in children if child["@path"] == step), None)):
        children.append(found := {"@path": step})
        if step.startswith("{"):
            found["param"] = [{"@name": step.strip("{}"), "@style": "template"}]
    return found


def _method(route: Route) -> Node:
    parameters = [_parameter("Accept", "header", map(str, route.offers.types))]
    for name in route.parameters:
        parameters.append(_parameter(name, "query", charsets.NAMES if name == "charset" else ()))
    request: Node = {"param": parameters}
    if route.method == "POST":
        request["representation"] = [{"@mediaType": str(offer)} for offer in offers.UPLOADS.types]
    response = {"@status": "200", "representation": list(map(_representation, route.offers.types))}
    return {"@name": route.method, "@id": route.name, "request": request, "response": [response]}


def _parameter(name: str, style: str, options: Iterable[str]) -> Node:
    listed = [{"@value": option} for option in options]
    return {"@name": name, "@style": style} | ({"option": listed} if listed else {})


def _representation(offer: Offer) -> Node:
    if offer.media_type == media_types.DICOM:
        uids = [syntaxes.EXPLICIT, *codecs.ENCODABLE]
    elif offer.media_type == media_types.OCTETS:
        uids = [syntaxes.EXPLICIT]
    else:
        uids = [s.uid for s in syntaxes.SYNTAXES.values() if s.media_type == offer.media_type]
    parameters = [_parameter("transfer-syntax", "plain", [*uids, ANY_SYNTAX])]
    return {"@mediaType": str(offer)} | ({"param": parameters} if uids else {})


def _element(name: str, node: Node) -> ElementTree.Element:
    element = ElementTree.Element(name)
    for key, content in node.items():
        if key.startswith("@"):
            element.set(key[1:], content)
        else:
            children = content if isinstance(content, list) else [content]
            element.extend(_element(key, child) for child in children)
    return element
