"""The one small page that opens a link, ends an OIDC login, or tells a person why they can't."""

import re
from collections.abc import Mapping
from importlib.resources import files
from urllib.parse import urlencode, urlsplit

from aiohttp import web

from gateway.access.errors import OtherOrigin, SignedOut
from gateway.access.links import url_of
from gateway.web.http.answers import PRIVATE, assets, static
from gateway.web.http.context import RequestContext
from gateway.web.http.markup import render
from gateway.web.http.problems import status_of
from gateway.web.http.route import Route
from gateway.web.signin import refusals

_HEADERS = PRIVATE | {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}
_ESCAPED_LINK = re.compile(r"/link/?%23([\w.-]*)", re.ASCII)
_TEMPLATE = files(__package__).joinpath("page", "sign-in.html").read_text("utf-8")


def routes() -> list[Route]:
    """Return the routes of the page's fixed addresses. They hold no data, and aren't audited.

    The callback's query holds an authorization code, which must stay out of the audit trail.
    """
    return [
        static("/link", _html("link", "Opening the link…"), _HEADERS),
        static("/callback", _html("callback", "Signing in…"), _HEADERS),
        *assets(__package__, "/sign-in", _HEADERS),
    ]


def mended_link(ctx: RequestContext) -> str | None:
    """Return the link that a request was meant to open, if a mail program has escaped its `#`."""
    found = _ESCAPED_LINK.search(ctx.request.rel_url.raw_path)
    return url_of(ctx.caller.root, found[1]) if found else None


def refusal(
    error: refusals.Refusal, ctx: RequestContext, address: str, offers: Mapping[str, bool]
) -> web.Response:
    """Return the page that explains a refusal. `address` is the request's, relative to the root."""
    root, told = urlsplit(ctx.caller.root).path, refusals.describe(error)
    actions = {}
    if isinstance(error, OtherOrigin):
        actions["proceed"] = f"{root}/{address}"
    elif offers["oidc"]:
        actions["login"] = f"{root}/login?{urlencode({'return': address})}"
    asks_for_token = isinstance(error, SignedOut) and offers["token"]
    if isinstance(error, SignedOut):
        told["detail"] = "If you were sent a link, open it again. Otherwise, " + (
            "sign in." if asks_for_token else "ask the administrator for access."
        )
    task = "token" if asks_for_token else "none"
    text = _html(task, told["heading"], told["detail"], root, **actions)
    status = status_of(error)
    headers = ctx.headers | _HEADERS | ({"WWW-Authenticate": "Bearer"} if status == 401 else {})
    return web.Response(status=status, text=text, content_type="text/html", headers=headers)


def _html(
    task: str, heading: str, detail: str = "", root: str = ".", login: str = "", proceed: str = ""
) -> str:
    values = {"task": task, "heading": heading, "detail": detail, "root": root}
    return render(_TEMPLATE, **values, login=login, proceed=proceed)
