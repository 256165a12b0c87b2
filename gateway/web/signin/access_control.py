"""The one place where a request gets its principal, and where a refusal gets its answer."""

from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit

from aiohttp import web

from gateway.access.authenticator import Authenticator
from gateway.access.errors import LinkEnded, SignedOut
from gateway.access.principal import Principal
from gateway.config import Settings
from gateway.config.auth import Auth
from gateway.io.reloading import Reloadable, log_failed_reload
from gateway.timings import Timings
from gateway.web.http.answers import redirect
from gateway.web.http.context import RequestContext
from gateway.web.http.problems import problem
from gateway.web.signin import origin, refusals, sign_in_page
from gateway.web.signin.browser_session import Session
from gateway.web.signin.cookies import Cookies

_URL_CHARACTERS = "/?&=%+:@!$'()*,;"


class Renewed(Exception):
    """The request's OIDC sign-in was renewed, and the browser must be given its new cookie."""

    def __init__(self, cookies: Cookies) -> None:
        self.cookies = cookies


class AccessControl:
    """One gateway's present `Authenticator`, and the rules for using it on a request.

    A bearer token is taken before anything else. Without one, the caller is the browser's session,
    which only reads, and only for the gateway's own pages. A reload affects no request that has
    already been admitted.
    """

    def __init__(self, settings: Settings, mount_path: str) -> None:
        self._authenticator = Reloadable("auth", settings, Authenticator, _secret_files)
        self._mount_depth = mount_path.count("/")

    @property
    def authenticator(self) -> Authenticator:
        """The credentials that are accepted now."""
        return self._authenticator.current

    @property
    def offers(self) -> dict[str, bool]:
        """The ways in which a person can sign in or share."""
        current = self.authenticator
        return {
            "token": bool(current.auth and (current.auth.tokens or current.oidc)),
            "oidc": bool(current.oidc and current.oidc.signs_in),
            "links": current.links is not None,
        }

    async def watch(self, timings: Timings) -> None:
        """Reload whenever a secret file changes. This never returns."""
        await self._authenticator.watch(timings)

    async def reload(self, settings: Settings) -> None:
        """Take `auth` from new settings. A reload never opens a closed archive to everyone."""
        if isinstance(settings.auth, Auth):
            await self._authenticator.reload(settings)
        elif self.authenticator.auth:
            log_failed_reload("auth", "Turning auth off takes a restart.")

    def session(self, ctx: RequestContext) -> Session:
        """Return a request's session. The caller must check the request's origin."""
        return Session(self.authenticator, ctx.request, ctx.caller)

    def needs_session(self, authorization: str) -> bool:
        """Return whether a request with this `Authorization` header is judged by its session."""
        return bool(self.authenticator.auth) and authorization.lstrip()[:6].lower() != "bearer"

    async def identify(
        self, ctx: RequestContext, authorization: str, study: str, page: bool
    ) -> Principal:
        """Set and return the request's principal. Give what this raises to `answer`.

        `study` chooses among the links that the browser has opened, and grants nothing.
        """
        if self.needs_session(authorization) and (session := self.session(ctx)):
            origin.require_own_origin(ctx.request, ctx.caller.root, page=page)
            ctx.headers.update(origin.ISOLATION)
            ctx.principal = await session.principal(study)
            if session.cookies.changes:
                raise Renewed(session.cookies)
        else:
            ctx.principal = await self.authenticator.authenticate(authorization)
        return ctx.principal

    def answer(
        self, error: Renewed | refusals.Refusal, ctx: RequestContext, *, page: bool
    ) -> web.Response:
        """Return the answer to a refusal or a renewal, for a person or a program.

        With `page`, a person who is signed out is sent to the issuer's login page.
        """
        root, address = urlsplit(ctx.caller.root).path, self._address(ctx)
        if isinstance(error, Renewed):
            # The data may take long, or be cancelled, and the old refresh token is already spent.
            # A redirect to the same address delivers the cookie at once.
            return error.cookies.apply(redirect(ctx, f"{root}/{address}", 307))
        if isinstance(error, LinkEnded):
            ctx.refused_link = error.link
            ctx.studies.update(error.studies)
        if not ctx.request.headers.get("Accept", "").startswith("text/html"):
            return problem(error, ctx.headers, **refusals.describe(error))
        if page and self.offers["oidc"] and isinstance(error, SignedOut):
            return redirect(ctx, f"{root}/login?{urlencode({'return': address})}")
        return sign_in_page.refusal(error, ctx, address, self.offers)

    def _address(self, ctx: RequestContext) -> str:
        """Return the request's path and query, relative to the root."""
        url = ctx.request.rel_url
        path = "/".join([*filter(None, url.raw_path.split("/"))][self._mount_depth :])
        path += "/" if path and url.raw_path.endswith("/") else ""
        address = f"{path}?{url.raw_query_string}" if url.raw_query_string else path
        return quote(address, _URL_CHARACTERS, errors="surrogateescape")


def _secret_files(settings: Settings) -> list[Path | None]:
    return settings.auth.files() if isinstance(settings.auth, Auth) else []
