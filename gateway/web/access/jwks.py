"""The signing keys of an OpenID Connect issuer, fetched through its discovery document."""

import asyncio
import math
import ssl
import time
from typing import TypeVar

import aiohttp
import msgspec
from joserfc import jwk

from gateway import limits
from gateway.config.auth import is_secure_url
from gateway.errors import Unavailable
from gateway.io.tls import verifying_context
from gateway.telemetry.logs import get_logger

REFETCH_SECONDS = 2.0
"""The least time between fetches, so that tokens with made-up key IDs can't flood the issuer."""
MAX_AGE_SECONDS = 300.0
"""How long a key that the issuer has withdrawn may still be trusted."""
_OUTAGE_MAX_AGE_SECONDS = 3600.0
"""How long keys may still be trusted while they can't be fetched again."""
_TIMEOUT = aiohttp.ClientTimeout(total=5)
_MAX_DOCUMENT_BYTES = limits.MIB

T = TypeVar("T")
_log = get_logger(__name__)


class _Discovery(msgspec.Struct):
    issuer: str
    jwks_uri: str


class _Jwks(msgspec.Struct):
    keys: list[msgspec.Raw]


class JwksClient:
    """A cache of one issuer's JSON Web Key Set.

    At most one fetch runs at a time, and every request that needs it shares it. Each fetched
    set is a new `KeySet` object, so a caller can tell by identity whether keys may have changed.
    """

    def __init__(self, issuer: str) -> None:
        self._issuer = issuer
        self._tls = verifying_context(ssl.Purpose.SERVER_AUTH)
        self._keys = jwk.KeySet([])
        self._fetched_at = self._attempted_at = -math.inf
        self._last_fetch_failed = False
        self._fetch_task: asyncio.Task[None] | None = None

    async def keys(self, key_id: str | None = None) -> jwk.KeySet:
        """Return the keys, fetching them first if they are old or lack `key_id`.

        Raises Unavailable if the fetch fails and the cached keys can't be used in its place.
        """
        age = time.monotonic() - self._fetched_at
        has_key = not key_id or any(key.kid == key_id for key in self._keys)
        if has_key and self._keys and age <= MAX_AGE_SECONDS:
            return self._keys
        if not self._fetch_task or self._fetch_task.done():
            self._fetch_task = asyncio.create_task(self._refresh())
        can_fall_back = has_key and bool(self._keys) and age < _OUTAGE_MAX_AGE_SECONDS
        # During an outage, requests that the cached keys can serve don't wait for the timeout.
        if not (can_fall_back and self._last_fetch_failed):
            await asyncio.shield(self._fetch_task)  # A client that leaves must not cancel it.
        if self._last_fetch_failed and not can_fall_back:
            raise Unavailable(
                "The keys of the token's issuer can't be fetched. "
                "Check auth.oidc.issuer, and see issuer_unreachable in the log."
            )
        if not self._keys:
            raise Unavailable("The token's issuer publishes no usable RSA, EC or OKP signing key.")
        return self._keys

    async def _refresh(self) -> None:
        await asyncio.sleep(max(self._attempted_at + REFETCH_SECONDS - time.monotonic(), 0))
        try:
            self._keys = _signing_keys(await self._download())
            self._fetched_at, self._last_fetch_failed = time.monotonic(), False
        # In msgspec 0.19, DecodeError is not a ValueError.
        except (aiohttp.ClientError, OSError, ValueError, msgspec.DecodeError, RecursionError) as e:
            self._last_fetch_failed = True
            _log.error("issuer_unreachable", detail=f"{type(e).__name__}: {e}")
        finally:
            self._attempted_at = time.monotonic()

    async def _download(self) -> _Jwks:
        url = f"{self._issuer.rstrip('/')}/.well-known/openid-configuration"
        connector = aiohttp.TCPConnector(ssl=self._tls)
        async with aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT) as http:
            discovery = await _get_json(http, url, _Discovery)
            if discovery.issuer != self._issuer:
                raise ValueError(f"the discovery document is for the issuer {discovery.issuer!r}")
            if not is_secure_url(discovery.jwks_uri):
                raise ValueError("the discovery document's jwks_uri doesn't use https")
            return await _get_json(http, discovery.jwks_uri, _Jwks)


async def _get_json(http: aiohttp.ClientSession, url: str, document: type[T]) -> T:
    async with http.get(url, allow_redirects=False, raise_for_status=True) as response:
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > _MAX_DOCUMENT_BYTES:
                raise ValueError(f"the answer is longer than {_MAX_DOCUMENT_BYTES} bytes")
        return msgspec.json.decode(body, type=document)


def _signing_keys(published: _Jwks) -> jwk.KeySet:
    """Return the public signing keys, and ignore any that can't be used (RFC 7517, section 5)."""
    keys: list[jwk.Key] = []
    unreadable = 0
    for entry in published.keys:
        try:
            members = msgspec.json.decode(entry, type=dict)
            if members.get("use", "sig") == "sig" and members["kty"] != "oct":
                keys.append(jwk.import_key(members))
        except Exception:  # joserfc and cryptography raise many types for a malformed key.
            unreadable += 1
    if unreadable or not keys:
        _log.warning("issuer_keys_ignored", ignored=len(published.keys) - len(keys), kept=len(keys))
    return jwk.KeySet(keys)
