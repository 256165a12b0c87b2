"""The one mapping from errors to HTTP statuses, and their bodies (RFC 9457)."""

from http import HTTPStatus

import msgspec
from aiohttp import web

from gateway import errors
from gateway.errors import GatewayError


class HttpError(GatewayError):
    """A failure that has meaning only in HTTP, and so carries its own status and headers."""

    def __init__(self, status: int, detail: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status = status
        self.headers = headers or {}


_STATUS: dict[type, int] = {
    errors.BadRequest: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.NotAcceptable: 406,
    errors.Conflict: 409,
    errors.Gone: 410,
    errors.TooLarge: 413,
    errors.UnsupportedMedia: 415,
    GatewayError: 500,
    errors.ArchiveFault: 502,
    errors.Unavailable: 503,
    errors.ArchiveTimeout: 504,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}


def status_of(error: GatewayError) -> int:
    """Return the HTTP status of an error, which is that of its nearest class in the table."""
    if isinstance(error, HttpError):
        return error.status
    return next(_STATUS[kind] for kind in type(error).__mro__ if kind in _STATUS)


def problem(error: GatewayError, headers: dict[str, str], **members: str) -> web.Response:
    """Return the `application/problem+json` response for an error, with any extension members."""
    status = status_of(error)
    own = error.headers if isinstance(error, HttpError) else _HEADERS.get(status, {})
    if error.reason:
        members.setdefault("reason", error.reason)
    body = {"title": HTTPStatus(status).phrase, "status": status, "detail": str(error), **members}
    if error.count:
        body["count"] = error.count
    return web.Response(
        status=status,
        # dicomweb-client's error shows only this phrase.
        reason=f"{body['title']}: {error.reason}" if error.reason else None,
        body=msgspec.json.encode(body) + b"\n",
        content_type="application/problem+json",
        headers=headers | own | {"Cache-Control": "no-store"},
    )
