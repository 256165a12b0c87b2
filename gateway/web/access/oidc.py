"""Checks the access tokens of an OpenID Connect issuer."""

import asyncio
import time
from typing import Any

import aiohttp
import msgspec
import structlog
from joserfc import jws, jwt
from joserfc.errors import ExpiredTokenError, InvalidClaimError, JoseError
from joserfc.jwk import KeySet

from gateway import limits
from gateway.config.auth import Oidc, is_secure_url
from gateway.errors import Unauthenticated, Unavailable
from gateway.web.access.principal import Principal

REFETCH_SECONDS = 2.0
"""An unknown key may be a new one. But made-up tokens must not make us flood the issuer."""
KEYS_SECONDS = 300.0
"""How long a key that the issuer has withdrawn may still be trusted."""
_OUTAGE_SECONDS = 3600.0  # ... or this long, while the issuer can't be reached
_LEEWAY_SECONDS = 5
_REMEMBERED = 1024
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError)
_log = structlog.get_logger()


class OidcVerifier:
    def __init__(self, settings: Oidc) -> None:
        self._settings = settings
        self._keys = KeySet([])
        self._fetched = self._tried = -_OUTAGE_SECONDS * 2 + time.monotonic()
        self._fetching: asyncio.Task[None] | None = None
        self._reachable = True
        self._registry = jws.JWSRegistry(algorithms=settings.algorithms, strict_check_header=False)
        self._registry.max_header_length = 16 * limits.KIB  # Some issuers add their certificates.
        self._claims = jwt.JWTClaimsRegistry(
            leeway=_LEEWAY_SECONDS,
            iss={"essential": True, "value": settings.issuer},
            aud={"essential": True, "value": settings.audience},
            exp={"essential": True},
        )
        # A viewer sends one token with hundreds of frames, and a signature costs as much as one.
        self._checked: dict[str, tuple[Principal, float]] = {}

    async def verify(self, token: str) -> Principal:
        if (age := time.monotonic() - self._fetched) > KEYS_SECONDS:
            await self._renew(usable=age < _OUTAGE_SECONDS)
        principal, expires = self._checked.get(token, (None, 0))
        if principal and time.time() < expires:
            return principal
        try:
            claims = await self._verified(token)
            self._claims.validate(claims)
            principal = self._read(claims)
        except ExpiredTokenError:
            raise Unauthenticated("The token has expired. Get a new one.") from None
        except InvalidClaimError:
            raise Unauthenticated("The token is for another issuer, audience or time.") from None
        except _MALFORMED:
            raise Unauthenticated("The token is malformed, or not signed by the issuer.") from None
        if len(self._checked) >= _REMEMBERED:
            self._checked.clear()
        self._checked[token] = principal, claims["exp"]
        return principal

    async def _verified(self, token: str) -> dict[str, Any]:
        key_id = jws.extract_compact(token.encode(), registry=self._registry).headers().get("kid")
        if key_id and all(key.kid != key_id for key in self._keys):
            await self._renew(usable=False)
        return jwt.decode(token, self._keys, registry=self._registry).claims

    def _read(self, claims: dict[str, Any]) -> Principal:
        settings, scopes = self._settings, _words(claims.get("scope") or claims.get("scp"))
        confined = settings.studies_claim in claims
        return Principal.of(
            str(claims.get("sub") or claims.get("client_id") or "unnamed"),
            read=not settings.read_scope or settings.read_scope in scopes,
            store=settings.store_scope in scopes,
            studies=_words(claims[settings.studies_claim]) if confined else None,
        )

    async def _renew(self, *, usable: bool) -> None:
        """Fetch the keys. `usable` says that those at hand will do if the issuer is down."""
        if not self._fetching or self._fetching.done():
            self._fetching = asyncio.create_task(self._fetch())
        if usable and not self._reachable:
            return  # Or each request of an outage would wait for the timeout.
        await asyncio.shield(self._fetching)  # Others wait for it too, and this caller may leave.
        if not (usable or self._reachable):
            raise Unavailable("The token's issuer can't be reached. Check auth.oidc.issuer.")

    async def _fetch(self) -> None:
        await asyncio.sleep(self._tried + REFETCH_SECONDS - time.monotonic())
        issuer = self._settings.issuer
        try:
            async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(5)) as http:
                found = await _get(http, f"{issuer.rstrip('/')}/.well-known/openid-configuration")
                if found["issuer"] != issuer or not is_secure_url(found["jwks_uri"]):
                    raise ValueError("the document is for another issuer, or its keys lack https")
                self._keys = KeySet.import_key_set(await _get(http, found["jwks_uri"]))
            self._fetched, self._reachable = time.monotonic(), True
            self._checked.clear()
        except (aiohttp.ClientError, TimeoutError, *_MALFORMED) as error:
            self._reachable = False
            _log.error("issuer_unreachable", detail=f"{type(error).__name__}: {error}")
        self._tried = time.monotonic()


async def _get(http: aiohttp.ClientSession, url: str) -> Any:
    async with http.get(url, allow_redirects=False, raise_for_status=True) as response:
        body = b""
        while len(body) < limits.MIB and (chunk := await response.content.readany()):
            body += chunk
        return msgspec.json.decode(body)


def _words(claim: object) -> list[str]:
    """A list, or a string with spaces or commas. Anything else grants nothing."""
    if isinstance(claim, str):
        return claim.replace(",", " ").split()
    return [word for word in claim if isinstance(word, str)] if isinstance(claim, list) else []
