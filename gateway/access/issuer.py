"""Requests to an OpenID Connect issuer. Each is bounded in time and size, and never redirected.

None is repeated, since a code or a refresh token may be spent only once.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import TypeVar

import aiohttp
import msgspec
from yarl import URL

from gateway import limits
from gateway.config.auth import is_secure_url
from gateway.errors import SetupError
from gateway.io.http_client import proxy_for, read_body
from gateway.io.tls import verifying_context
from gateway.telemetry.logs import get_logger

FAILURES = (aiohttp.ClientError, OSError, ValueError, RecursionError, SetupError)
"""What a request raises if the issuer is down, or its answer can't be read."""

_TIMEOUT = aiohttp.ClientTimeout(total=5)
_MAX_DOCUMENT_BYTES = limits.MIB

T = TypeVar("T")
_log = get_logger(__name__)


class Discovery(msgspec.Struct):
    """The members that we use of a discovery document (OpenID Connect Discovery, section 3)."""

    issuer: str
    jwks_uri: str
    authorization_endpoint: str | None = None
    token_endpoint: str | None = None
    revocation_endpoint: str | None = None
    end_session_endpoint: str | None = None


class Issuer:
    """An issuer's address, and the means to ask it. It keeps no connection and no answer."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._tls = verifying_context(ssl.Purpose.SERVER_AUTH)

    async def discover(self) -> Discovery:
        """Return the issuer's discovery document."""
        url = f"{self._url.rstrip('/')}/.well-known/openid-configuration"
        discovery = await self.get(url, Discovery)
        if discovery.issuer != self._url:
            raise ValueError(f"the discovery document is for the issuer {discovery.issuer!r}")
        return discovery

    async def get(self, url: str, document: type[T]) -> T:
        """Return the JSON document at a URL."""
        async with (
            self._session(url) as http,
            http.get(url, allow_redirects=False, raise_for_status=True) as response,
        ):
            return msgspec.json.decode(await _body(response), type=document)

    async def post(self, url: str, form: Mapping[str, str], headers: Mapping[str, str]) -> bytes:
        """Send a form, and return the body of a success or of an OAuth error (RFC 6749 5.2)."""
        async with (
            self._session(url) as http,
            http.post(url, data=form, headers=headers, allow_redirects=False) as response,
        ):
            if response.status not in (400, 401, 403):
                response.raise_for_status()
            return await _body(response)

    @asynccontextmanager
    async def _session(self, url: str) -> AsyncIterator[aiohttp.ClientSession]:
        proxy = await asyncio.to_thread(proxy_for, URL(url))
        connector = aiohttp.TCPConnector(ssl=self._tls)
        async with aiohttp.ClientSession(
            connector=connector, timeout=_TIMEOUT, proxy=proxy
        ) as http:
            yield http


def endpoint(discovery: Discovery, name: str) -> str:
    """Return a URL from the discovery document, or raise ValueError if it is missing or unsafe."""
    url: str | None = getattr(discovery, name)
    if not url:
        raise ValueError(f"the discovery document has no {name}")
    if not (url.startswith(("https://", "http://")) and is_secure_url(url)):
        raise ValueError(f"the discovery document's {name} doesn't use https")
    return url


def log_failure(error: Exception) -> None:
    """Log one of `FAILURES`."""
    cause = str(error)
    if isinstance(error, aiohttp.ClientResponseError):  # Its text may hold the proxy's password.
        cause = f"{error.status}, {error.message!r}, for {error.request_info.url.with_user(None)}"
    _log.error("issuer_unreachable", detail=f"{type(error).__name__}: {cause}")


async def _body(response: aiohttp.ClientResponse) -> bytes:
    too_long = ValueError(f"the answer is longer than {_MAX_DOCUMENT_BYTES} bytes")
    return bytes(await read_body(response, _MAX_DOCUMENT_BYTES, too_long))
