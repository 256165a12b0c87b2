"""Routes that lie beside the DICOMweb service, and have a principal and an audit line like it."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from gateway.access import Right
from gateway.web.http import cors
from gateway.web.http.context import RequestContext
from gateway.web.http.lifecycle import Responder
from gateway.web.http.problems import HttpError
from gateway.web.signin import sign_in_page
from gateway.web.signin.access_control import AccessControl

_JSON = "application/json"


class Endpoint(NamedTuple):
    """One method of one path below the root."""

    name: str
    """The transaction, as the audit trail, logs, metrics and OpenAPI call it."""
    path: str
    handler: Responder
    operation: Mapping[str, Any] | None = None
    """Its OpenAPI operation, without an ID or the answer for errors. None leaves it out."""
    method: str = "GET"
    right: Right | None = Right.READ
    """The right that a caller needs. With None, the handler decides who may call it."""
    page: bool = False
    """Whether people navigate to it, perhaps from another site."""


async def dispatch(
    access: AccessControl, methods: Mapping[str, Endpoint], ctx: RequestContext
) -> web.StreamResponse:
    """Answer a request to the path that has these methods, if its caller has the right."""
    request = ctx.request
    if cors.is_preflight(request):
        return cors.preflight(ctx.headers)
    if not (endpoint := methods.get("GET" if request.method == "HEAD" else request.method)):
        allowed = ", ".join([*methods, "HEAD"] if "GET" in methods else methods)
        raise HttpError(405, "This path doesn't take that method. See Allow.", {"Allow": allowed})
    ctx.route = endpoint.name

    async def respond(ctx: RequestContext) -> web.StreamResponse:
        if endpoint.right:
            authorization = request.headers.get("Authorization", "")
            principal = await access.identify(ctx, authorization, page=endpoint.page)
            principal.require(endpoint.right, "")
        async with AsyncExitStack() as ctx.stack:
            return await endpoint.handler(ctx)

    return await access.guard(respond, page=endpoint.page)(ctx)


def json_response(ctx: RequestContext, document: object, status: int = 200) -> web.Response:
    """Return a JSON answer that no cache may keep."""
    headers, body = ctx.headers | sign_in_page.PRIVATE, msgspec.json.encode(document) + b"\n"
    return web.Response(status=status, body=body, content_type=_JSON, headers=headers)


def json_content(document: type, description: str) -> dict[str, Any]:
    """Return OpenAPI's description of a request or response whose body is a flat struct."""
    _, schemas = msgspec.json.schema_components([document])
    return {"description": description, "content": {_JSON: {"schema": schemas[document.__name__]}}}
