"""The one small page that opens a link, ends an OIDC login, or tells a person why they can't."""

import re
from collections.abc import Mapping
from functools import cache, partial
from importlib.resources import files
from urllib.parse import urlencode, urlsplit

from aiohttp import web

from gateway.access.errors import OtherOrigin, SignedOut
from gateway.access.links import url_of
from gateway.web.http.context import RequestContext
from gateway.web.http.markup import render
from gateway.web.http.problems import status_of
from gateway.web.http.router import Page
from gateway.web.signin import refusals

PRIVATE = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer"}
"""The headers of any answer whose address or content may hold a secret."""

_HEADERS = PRIVATE | {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}
_ESCAPED_LINK = re.compile(r"/link/?%23([\w.-]*)", re.ASCII)
_ASSETS = {"sign-in.js": "text/javascript", "sign-in.css": "text/css"}


def pages() -> dict[str, Page]:
    """Return the handlers of the page's fixed addresses. They hold no data, and aren't audited.

    The callback's query holds an authorization code, which must stay out of the audit trail.
    """
    served = {f"/sign-in/{name}": (_file(name), kind) for name, kind in _ASSETS.items()}
    served["/link"] = _html("link", "Opening the link…"), "text/html"
    served["/callback"] = _html("callback", "Signing in…"), "text/html"
    return {path: partial(_serve, *content) for path, content in served.items()}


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
    return render(_file("sign-in.html"), **values, login=login, proceed=proceed)


async def _serve(text: str, kind: str, _: web.BaseRequest) -> web.Response:
    return web.Response(text=text, content_type=kind, headers=_HEADERS)


@cache
def _file(name: str) -> str:
    return files("gateway.web.signin").joinpath("page", name).read_text("utf-8")
