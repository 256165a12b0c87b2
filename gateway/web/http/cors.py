"""The CORS headers that let the pages of `server.cors_origins` call the service."""

from collections.abc import Sequence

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


class Cors:
    """The CORS policy: a fixed set of origins, or `*` for all. It never allows credentials."""

    def __init__(self, origins: Sequence[str]) -> None:
        self._origins = frozenset(origins)

    def headers(self, request: web.BaseRequest) -> dict[str, str]:
        """Return a new dict of the CORS headers for any response to the request, even an error."""
        if "*" in self._origins:
            return {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": _EXPOSED}
        if not self._origins:
            return {}
        if (origin := request.headers.get("Origin")) not in self._origins:
            return {"Vary": "Origin"}
        return {
            "Access-Control-Allow-Origin": origin,
            "Access-Control-Expose-Headers": _EXPOSED,
            "Vary": "Origin",
        }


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
