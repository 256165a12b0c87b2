"""From a request to its handler, checking method, token, target and Accept in that order."""

import asyncio
import platform
import re
from collections.abc import Mapping
from contextlib import AsyncExitStack
from functools import lru_cache, partial
from importlib.metadata import version
from urllib.parse import parse_qs

from aiohttp import web

from gateway import __version__, limits
from gateway.archive import Archive
from gateway.config import Settings
from gateway.dicom.layout import FORMAT, Target
from gateway.dicom.values import is_uid
from gateway.errors import BadRequest, UnsupportedMedia
from gateway.payload import menus
from gateway.payload.answer import Context
from gateway.payload.negotiation import Choice, negotiate
from gateway.payload.response_cache import ResponseCache
from gateway.web import capabilities, cors, parameters, wado_uri
from gateway.web.access import Authenticator
from gateway.web.call import Call, body_of
from gateway.web.exchange import Exchange
from gateway.web.problems import HttpError
from gateway.web.routes import ROUTES, WADO_URI, Route

_FORM = "application/x-www-form-urlencoded"
_FORM_BYTES = 64 * limits.KIB
_LOST_PLUS = re.compile(r"(?<=\w) (?=\w)")
_LIBRARIES_THAT_ENCODE = ("imagecodecs", "msgspec", "numpy", "pillow", "pydicom", "zlib-ng")


class Service:
    def __init__(self, settings: Settings, archive: Archive) -> None:
        self._settings = settings
        self._archive = archive
        self._authenticator = Authenticator(settings)
        rules, as_stored = settings.bulkdata.rules, settings.compat.wildcard_as_stored
        # Another build of a library may compress or round differently, so ETags cover those too.
        build = __version__, FORMAT, platform.machine(), *map(version, _LIBRARIES_THAT_ENCODE)
        salt, cache = f"{build} {rules} {as_stored}", ResponseCache()
        self._context_at = lru_cache(64)(lambda base: Context(base, rules, as_stored, salt, cache))
        self._routes = [r for r in ROUTES if r.method != "POST" or settings.archive.writable]

    def resources(self) -> dict[str, dict[str, Route]]:
        """For each path, the route of each method."""
        found: dict[str, dict[str, Route]] = {}
        for path in dict.fromkeys([*(route.path for route in self._routes), ""]):
            found[path] = methods = {r.method: r for r in self._routes if r.path == path}
            describe = partial(capabilities.describe, routes=self._routes, template=path)
            if not path:  # The service's own URL is the first that people try in a browser.
                methods["GET"] = Route("RetrieveCapabilities", path, describe, menus.OVERVIEW)
            if "GET" in methods:
                methods["HEAD"] = methods["GET"]
            methods["OPTIONS"] = Route("RetrieveCapabilities", path, describe, menus.CAPABILITIES)
        return found

    async def answer(self, methods: Mapping[str, Route], exchange: Exchange) -> web.StreamResponse:
        request = exchange.request
        if cors.is_preflight(request):
            return cors.preflight(exchange.headers)
        method, authorization = request.method, request.headers.get("Authorization", "")
        if (
            method == "POST"
            and request.content_type == _FORM
            and (token := await _form_token(exchange, self._settings.server.client_timeout))
        ):
            method, authorization = "GET", f"Bearer {token}"
        if not (route := methods.get(method)):
            raise _wrong_method(method, methods)
        exchange.route = route.name
        if method == "OPTIONS":
            exchange.headers["Allow"] = ", ".join(methods)
        principal = await self._authenticator.authenticate(authorization)
        exchange.who = principal.name
        if route.path == WADO_URI and method != "OPTIONS":
            target = _target(*wado_uri.uids(request.query))
        else:
            target = _target(*map(exchange.named.get, Target._fields))
        if target.study:
            exchange.studies.add(target.study)
        if method != "OPTIONS":
            principal.require(route.right, target.study)
        if has_query := bool(request.rel_url.raw_query_string):
            parameters.refuse_anonymize(request.query)
        async with AsyncExitStack() as stack:
            call = Call(
                request,
                exchange.named,
                self._settings,
                self._archive,
                self._context_at(exchange.caller.base),
                principal,
                target,
                _choices(request, route),
                stack,
                exchange.writer,
                exchange.headers,
                exchange.studies,
            )
            answer = await route.handler(call)
            if has_query:
                ignored = parameters.warnings(request.query, route.parameters, answer)
                answer.warnings = [*answer.warnings, *ignored]
            return await exchange.writer.send(answer, exchange.headers, exchange.caller.base)


async def _form_token(exchange: Exchange, timeout: float) -> str:
    """A form may carry the token (RFC 6750 2.2): a page can start a download no other way."""
    body = b""
    try:
        # One deadline for the whole form, since its sender has shown no token yet.
        async with asyncio.timeout(timeout):
            async for chunk in body_of(exchange.request, exchange.writer):
                if len(body := body + chunk) > _FORM_BYTES:
                    raise UnsupportedMedia(
                        "A form holds only a token. Upload with `Content-Type: application/dicom`."
                    )
    except TimeoutError:
        exchange.writer.waiting_since = 0
        raise HttpError(408, "The form took too long to arrive. Send it again.") from None
    return parse_qs(body.decode("latin-1")).get("access_token", [""])[0]


def _wrong_method(method: str, methods: Mapping[str, Route]) -> HttpError:
    path = methods["OPTIONS"].path
    could_store = any(route.method == method and route.path == path for route in ROUTES)
    fix = "The archive is read-only. Set archive.writable." if could_store else "See Allow."
    return HttpError(
        405, f"This resource doesn't take that method. {fix}", {"Allow": ", ".join(methods)}
    )


@lru_cache(maxsize=1024)
def _target(*named: str | None) -> Target:
    """Remembering it takes a twenty-fifth off a tile's time."""
    if not all(uid is None or is_uid(uid) for uid in named):
        raise BadRequest("A UID here must be one whole UID, with no wildcard, list or slash.")
    return Target(*(uid or "" for uid in named))


def _choices(request: web.BaseRequest, route: Route) -> tuple[Choice, ...]:
    headers, charset = request.headers, ""
    accept = ",".join(headers.getall("Accept", ()))
    if request.rel_url.raw_query_string:
        name = "contentType" if "contentType" in route.parameters else "accept"
        # The + of application/dicom+json arrives as a space unless it was escaped.
        accept = _LOST_PLUS.sub("+", ",".join(request.query.getall(name, ()))) or accept
        if "charset" in route.parameters:
            charset = ",".join(request.query.getall("charset", ()))
    return negotiate(route.menu, accept, charset, headers.get("Accept-Charset", ""))
