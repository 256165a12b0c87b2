"""The dispatch of a request to its handler, once its method, token, target and Accept pass."""

import platform
import re
from collections.abc import Mapping
from contextlib import AsyncExitStack
from functools import lru_cache, partial
from importlib.metadata import version
from urllib.parse import parse_qs

from aiohttp import web

from gateway._version import __version__
from gateway.config import Settings
from gateway.dicom.describe.layout import FORMAT, Target
from gateway.dicom.values import is_uid
from gateway.errors import BadRequest, UnsupportedMedia
from gateway.payload.body.response import ServiceContext
from gateway.payload.body.response_cache import ResponseCache
from gateway.payload.body.zip.index import ZipIndexCache
from gateway.payload.negotiation import offers
from gateway.payload.negotiation.accept import Accepted, negotiate
from gateway.web.dicomweb import capabilities, parameters, wado_uri
from gateway.web.dicomweb.routes import ROUTES, WADO_URI, Route
from gateway.web.http import cors
from gateway.web.http.context import RequestContext
from gateway.web.http.problems import HttpError
from gateway.web.http.request_body import read_body
from gateway.web.signin.access_control import AccessControl

DEIDENTIFICATION_HEADER = "X-Deidentification"
"""The header in which a de-identified view gives the fingerprint of its settings and key."""

_FORM = "application/x-www-form-urlencoded"
_LOST_PLUS = re.compile(r"(?<=\w) (?=\w)")
_LIBRARIES_THAT_ENCODE = ("imagecodecs", "msgspec", "numpy", "pillow", "pydicom", "zlib-ng")


class DicomwebService:
    """One gateway's DICOMweb service: its routes and its response cache.

    Every handler is called through `response`, so none runs for a caller who lacks the route's
    right or may not access the study in the URL.
    """

    def __init__(self, settings: Settings, access: AccessControl) -> None:
        self.resources = _resources(writable=settings.writable)
        """For each path below the service's URL, the route of each method."""
        self._access = access
        rules, as_stored = settings.bulkdata.rules, settings.compat.wildcard_as_stored
        # Another build of a library may compress or round differently, so ETags cover those too.
        build = __version__, FORMAT, platform.machine(), *map(version, _LIBRARIES_THAT_ENCODE)
        salt, caches = f"{build} {rules} {as_stored}", (ResponseCache(), ZipIndexCache())
        self._context_at = lru_cache(64)(
            lambda base: ServiceContext(base, rules, as_stored, salt, *caches)
        )
        # Viewers ask for many frames of one instance. Checking its UIDs once saves 4% on each.
        self._target = lru_cache(1024)(_checked_target)

    async def respond(
        self, methods: Mapping[str, Route], ctx: RequestContext
    ) -> web.StreamResponse:
        """Check a request to the resource that has these methods, and send its answer."""
        request = ctx.request
        if cors.is_preflight(request):
            return cors.preflight(ctx.headers)
        method, authorization = request.method, request.headers.get("Authorization", "")
        if method == "POST" and request.content_type == _FORM and (token := await _form_token(ctx)):
            method, authorization = "GET", f"Bearer {token}"
        if not (route := methods.get(method)):
            raise _wrong_method(method, methods)
        ctx.route = route.name
        if method == "OPTIONS":
            ctx.headers["Allow"] = ", ".join(methods)
        by_uri = route.path == WADO_URI and method != "OPTIONS"
        study = request.query.get("studyUID", "") if by_uri else ctx.path_params.get("study", "")
        principal = await self._access.identify(ctx, authorization, study)
        if by_uri:
            target = self._target(*wado_uri.uids(request.query))
        else:
            target = self._target(*map(ctx.path_params.get, Target._fields))
        if target.study:
            ctx.studies.add(target.study)
        if method != "OPTIONS":
            principal.require(route.right, target.study)
        if fingerprint := ctx.archive.traits.deidentification:
            ctx.headers[DEIDENTIFICATION_HEADER] = fingerprint
        if has_query := bool(request.rel_url.raw_query_string):
            parameters.refuse_anonymize(request.query)
        ctx.target, ctx.accepted = target, _accepted(request, route)
        ctx.service = self._context_at(ctx.caller.base)
        async with AsyncExitStack() as ctx.stack:
            response = await route.handler(ctx)
            if has_query:
                ignored = parameters.notices(request.query, route.parameters, response)
                response.notices = [*response.notices, *ignored]
            return await ctx.writer.send(response, ctx.headers, ctx.caller.base)


def _resources(*, writable: bool) -> dict[str, dict[str, Route]]:
    routes = [route for route in ROUTES if route.method != "POST" or writable]
    found: dict[str, dict[str, Route]] = {}
    for path in dict.fromkeys([*(route.path for route in routes), ""]):
        found[path] = methods = {route.method: route for route in routes if route.path == path}
        describe = partial(capabilities.describe, routes=routes, template=path)
        if not path:  # The service's own URL is the first that people try in a browser.
            methods["GET"] = Route("RetrieveCapabilities", path, describe, offers.OVERVIEW)
        if "GET" in methods:
            methods["HEAD"] = methods["GET"]
        methods["OPTIONS"] = Route("RetrieveCapabilities", path, describe, offers.CAPABILITIES)
    return found


async def _form_token(ctx: RequestContext) -> str:
    """Return the token in a form's body (RFC 6750 2.2), or "" if it has none.

    A form is the only way in which a web page can start a download that needs a token.
    """
    fix = "A form holds only a token. Upload with `Content-Type: application/dicom`."
    body = await read_body(ctx, UnsupportedMedia(fix))
    return parse_qs(body.decode("latin-1")).get("access_token", [""])[0]


def _wrong_method(method: str, methods: Mapping[str, Route]) -> HttpError:
    path = methods["OPTIONS"].path
    could_store = any(route.method == method and route.path == path for route in ROUTES)
    fix = "The archive is read-only. Set archive.writable." if could_store else "See Allow."
    return HttpError(
        405, f"This resource doesn't take that method. {fix}", {"Allow": ", ".join(methods)}
    )


def _checked_target(*uids: str | None) -> Target:
    """Return the target that has these UIDs, or raise BadRequest if one is malformed."""
    if not all(uid is None or is_uid(uid) for uid in uids):
        raise BadRequest("A UID here must be one whole UID, with no wildcard, list or slash.")
    return Target(*(uid or "" for uid in uids))


def _accepted(request: web.BaseRequest, route: Route) -> tuple[Accepted, ...]:
    """Return the route's media types that the client accepts. The query overrides the headers."""
    headers, charset = request.headers, ""
    accept = ",".join(headers.getall("Accept", ()))
    if request.rel_url.raw_query_string:
        name = "contentType" if "contentType" in route.parameters else "accept"
        # The + of application/dicom+json arrives as a space unless it was escaped.
        accept = _LOST_PLUS.sub("+", ",".join(request.query.getall(name, ()))) or accept
        if "charset" in route.parameters:
            charset = ",".join(request.query.getall("charset", ()))
    return negotiate(route.offers, accept, charset, headers.get("Accept-Charset", ""))
