"""The CORS headers that let the pages of `server.cors_origins` call the service."""

from collections.abc import Container

from aiohttp import web

from gateway.access.errors import OtherOrigin

_EXPOSED = (
    "Accept-Ranges, Content-Disposition, Content-Length, Content-Location, Content-Range, "
    "ETag, Location, Retry-After, Warning, WWW-Authenticate, X-Request-Id"
)
_ALLOWED = (
    "accept, accept-charset, authorization, cache-control, content-type, if-match, "
    "if-none-match, if-range, range, x-requested-with, x-request-id"
)


def headers_for(request: web.BaseRequest, origins: Container[str]) -> dict[str, str]:
    """Return a new dict of the CORS headers for any response to the request, even an error.

    `origins` may hold `*` for all. Credentials are never allowed.
    """
    if not origins:
        return {}
    if "*" in origins:
        return _granted("*")
    origin = request.headers.get("Origin", "")
    return (_granted(origin) if origin in origins else {}) | {"Vary": "Origin"}


def _granted(origin: str) -> dict[str, str]:
    return {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED}


def preflight(headers: dict[str, str]) -> web.Response:
    """Return the response to a preflight request. It needs no token, since browsers send none."""
    if "Access-Control-Allow-Origin" not in headers:
        raise OtherOrigin(
            "This page's origin may not call the service. Add it to server.cors_origins."
        )
    granted = {
        "Access-Control-Allow-Methods": "GET, HEAD, POST, OPTIONS",
        "Access-Control-Allow-Headers": _ALLOWED,
        "Access-Control-Max-Age": "7200",
    }
    return web.Response(status=204, headers=headers | granted)
