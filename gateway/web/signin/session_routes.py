"""`/session`: where a browser signs in with a token or a link, asks who it is, and signs out."""

from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime
from functools import partial

import msgspec
from aiohttp import web

from gateway.access.principal import Principal, Right
from gateway.config.auth import is_token
from gateway.errors import BadRequest, Unauthenticated
from gateway.web.http.answers import json_response
from gateway.web.http.context import RequestContext
from gateway.web.http.request_body import read_json
from gateway.web.http.route import Route, operation
from gateway.web.signin import origin, refusals
from gateway.web.signin.access_control import AccessControl
from gateway.web.signin.browser_session import Session

Destination = Callable[[RequestContext, Sequence[str]], Awaitable[str]]
"""A function that returns the address, relative to the root, at which to show these studies."""

_LAST_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


class Credential(msgspec.Struct, forbid_unknown_fields=True):
    """Exactly one of `token`, which may be of any kind, and `link`, which is a link's token."""

    token: str | None = None
    link: str | None = None


class Status(msgspec.Struct):
    """Who the browser is signed in as. If nobody, `name` is null and `refusal` says why."""

    offers: dict[str, bool]
    name: str | None = None
    via: str | None = None
    studies: list[str] | None = None
    expires: datetime | None = None
    renew_in: int | None = None
    may_share: bool = False
    refusal: dict[str, str] | None = None
    open: str | None = None


class Farewell(msgspec.Struct):
    """`next` is the issuer's sign-out page, if the browser should go on to it."""

    next: str | None


def routes(access: AccessControl, destination: Destination) -> list[Route]:
    """Return the routes. `destination` says where a link leads."""
    read = operation("Tell who is signed in, and renew an OIDC sign-in", {200: Status})
    summary = "Sign in with a token or a link, and set a cookie that only reads"
    create = operation(summary, {200: Status}, Credential)
    delete = operation("Sign out", {200: Farewell})
    sign_in = partial(_create, access, destination)
    route = partial(Route, path="/session", rights=None)
    return [
        # Every open page asks this again and again, which would flood the audit trail.
        route("ReadSession", handler=partial(_read, access), operation=read, audited=False),
        route("CreateSession", handler=sign_in, operation=create, method="POST"),
        route("DeleteSession", handler=partial(_delete, access), operation=delete, method="DELETE"),
    ]


async def _read(access: AccessControl, ctx: RequestContext) -> web.Response:
    session, authorization = access.session(ctx), ctx.request.headers.get("Authorization", "")
    try:
        if access.needs_session(authorization):
            origin.require_own_origin(ctx.request, ctx.caller.root)
            ctx.principal = await session.principal(renew_early=True)
        else:
            ctx.principal = await access.authenticator.authenticate(authorization)
    except Unauthenticated as error:
        return _answer(ctx, session, Status(access.offers, refusal=refusals.describe(error)))
    return _answer(ctx, session, _status(access, session, ctx.principal))


async def _create(
    access: AccessControl, destination: Destination, ctx: RequestContext
) -> web.Response:
    origin.require_own_origin(ctx.request, ctx.caller.root)
    given, session = await read_json(ctx, Credential), access.session(ctx)
    if (given.token is None) == (given.link is None):
        raise BadRequest("Send exactly one of `token` and `link`.")
    if given.link is not None:
        # Only a link is taken here, so that an address can't sign a person in as someone else.
        studies = session.open_link(given.link)
    elif given.token and is_token(token := given.token.strip()):
        studies = await session.sign_in(token)
    else:
        raise Unauthenticated("A token is ASCII with no spaces. Check what you pasted.")
    is_open = access.authenticator.auth is None
    ctx.principal = await (
        access.authenticator.authenticate("") if is_open else session.principal()
    )
    status = _status(access, session, ctx.principal)
    if studies:
        status.open = await destination(ctx, studies)
    return _answer(ctx, session, status)


async def _delete(access: AccessControl, ctx: RequestContext) -> web.Response:
    origin.require_own_origin(ctx.request, ctx.caller.root)
    session = access.session(ctx)
    return _answer(ctx, session, Farewell(await session.sign_out()))


def _status(access: AccessControl, session: Session, principal: Principal) -> Status:
    offers, expires = access.offers, principal.expires
    return Status(
        offers,
        name=principal.name,
        via=principal.via,
        studies=None if principal.studies is None else sorted(principal.studies),
        expires=datetime.fromtimestamp(min(expires, _LAST_TIME), UTC) if expires else None,
        renew_in=session.renew_in,
        may_share=offers["links"] and principal.rights >= {Right.READ, Right.SHARE},
    )


def _answer(ctx: RequestContext, session: Session, document: object) -> web.Response:
    ctx.headers.update(origin.ISOLATION)
    return session.cookies.apply(json_response(ctx, document))
