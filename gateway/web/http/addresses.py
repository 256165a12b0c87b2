"""The client's address and the service's URL, from the socket, `Host` and trusted proxies."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from aiohttp import web

from gateway.config import Settings
from gateway.errors import BadRequest, Forbidden
from gateway.io.loopback import is_loopback

_AUTHORITY = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]{1,253})(?::([0-9]{1,5}))?")
_PATH = re.compile(r"(/[\w.~%+-]+)*", re.ASCII)
_DEFAULT_PORT = {"http": "80", "https": "443"}

_Hop = Mapping[str, str]


class Caller(NamedTuple):
    """The client of a request."""

    address: str
    base: str
    """The service's URL, as the caller sees it."""
    root: str = ""
    """The URL of the page and of all that is beside the service, without a final slash."""
    proxied: bool = False
    """Whether the request came from one of `server.trusted_proxies`."""


class Addresses:
    """The resolver of each request's `Caller`.

    Forwarding headers count only if the peer is in `server.trusted_proxies`. Without `auth`, a
    request must name loopback or the host of `server.public_url`, and come from loopback. The
    gateway's own server ensures the latter by where it listens, but a host may listen anywhere.
    """

    def __init__(self, settings: Settings, mount_path: str | None) -> None:
        server = settings.server
        self._mount_path = quote(mount_path or "", safe="/:@!$&()*+=")
        self._prefix = server.prefix
        self._public_url = server.public_url and server.public_url.rstrip("/")
        self._public_root = public_root(settings, self._mount_path)
        self._public_host = urlsplit(server.public_url or "").hostname
        self._proxies = server.trusted_proxies
        self._loopback_only = settings.auth is None
        self._checks_peer = self._loopback_only and mount_path is not None
        self._checked = lru_cache(maxsize=64)(self._check)
        self._known = lru_cache(maxsize=256)(self._caller)

    def caller(self, request: web.BaseRequest) -> Caller:
        """Return the request's caller, or raise if its peer or `Host` may not be served."""
        peer = request.remote or ""
        if self._checks_peer and not ((address := _parse_ip(peer)) and address.is_loopback):
            raise Forbidden(
                "Without auth, the gateway answers only to clients on loopback. Set auth to "
                "tokens or oidc, or to `anonymous` if the host application controls access."
            )
        name, port = self._checked(request.headers.get("Host") or _own_authority(request))
        if not port and _is_local(request, name):
            # Python's dicomweb-client leaves the port out of `Host`.
            port = _own_authority(request).rpartition(":")[2]
        if self._proxies and self._is_proxy(peer):
            return self._forwarded(request, peer, name, port)
        return self._known(peer, request.scheme, name, port, "", False)

    def _check(self, authority: str) -> tuple[str, str]:
        """Return the name and port of a `Host` header, or raise if the name may not be served."""
        name, port = _split(authority)
        known = is_loopback(name.strip("[]")) or name.strip("[]").lower() == self._public_host
        if self._loopback_only and not known:
            # Else any web page could reach the archive, by pointing its own name at loopback.
            raise Forbidden(
                "Without auth, the gateway answers only to localhost and to the host of "
                "server.public_url. Set one of the two."
            )
        return name, port

    def _caller(
        self, peer: str, scheme: str, name: str, port: str, path: str, proxied: bool
    ) -> Caller:
        if self._public_url and self._public_root:
            return Caller(peer, self._public_url, self._public_root, proxied)
        authority = name if port in ("", _DEFAULT_PORT[scheme]) else f"{name}:{port}"
        root = f"{scheme}://{authority}{path}{self._mount_path}"
        return Caller(peer, root + self._prefix, root, proxied)

    def _is_proxy(self, node: str) -> bool:
        address = _parse_ip(node)
        return address is not None and any(address in network for network in self._proxies)

    def _forwarded(self, request: web.BaseRequest, peer: str, name: str, port: str) -> Caller:
        def listed(header: str) -> list[str]:
            return [v.strip() for v in ",".join(request.headers.getall(header, ())).split(",")]

        hop = self._client_hop([{"for": node} for node in listed("X-Forwarded-For")])
        if request.forwarded:
            standard = self._client_hop(request.forwarded)
            # A proxy that writes one header passes the other on as the client wrote it. When
            # they differ, nothing tells which is forged, so neither may name the caller.
            hop = standard if _node(hop) in ("", _node(standard)) else {"for": peer}
        scheme = (hop.get("proto") or listed("X-Forwarded-Proto")[0] or request.scheme).lower()
        if host := hop.get("host") or listed("X-Forwarded-Host")[0]:
            name, port = _split(host)
        port = port or listed("X-Forwarded-Port")[0]
        path = listed("X-Forwarded-Prefix")[0].rstrip("/")
        if (
            scheme not in _DEFAULT_PORT
            or not _PATH.fullmatch(path)
            or not re.fullmatch("[0-9]*", port)
        ):
            raise BadRequest("The proxy forwarded an invalid scheme, port or prefix.")
        return self._caller(_node(hop) or peer, scheme, name, port, path, True)

    def _client_hop(self, hops: Sequence[_Hop]) -> _Hop:
        """Return the last hop that isn't a trusted proxy. A client can forge those before it."""
        return next((hop for hop in reversed(hops) if not self._is_proxy(_node(hop))), hops[0])


def public_root(settings: Settings, mount_path: str = "") -> str | None:
    """Return the root's URL that follows from `server.public_url`, if that is set."""
    if not (public_url := settings.server.public_url):
        return None
    url, prefix = urlsplit(public_url.rstrip("/")), settings.server.prefix
    # A proxy that renames the prefix tells nothing of where it has put the rest.
    path = url.path.removesuffix(prefix) if url.path.endswith(prefix) else mount_path
    return f"{url.scheme}://{url.netloc.removesuffix(f':{_DEFAULT_PORT[url.scheme]}')}{path}"


def _parse_ip(text: str) -> IPv4Address | IPv6Address | None:
    """Return an IP address, or None if the text is not one. IPv4 in IPv6 form becomes IPv4."""
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address


def _split(authority: str) -> tuple[str, str]:
    if not (found := _AUTHORITY.fullmatch(authority)):
        raise BadRequest("The Host header must be a name or address, with or without a port.")
    return found[1], found[2] or ""


def _node(hop: _Hop) -> str:
    node = hop.get("for", "")[:64]
    found = _AUTHORITY.fullmatch(node)
    return found[1].strip("[]") if found else node


def _is_local(request: web.BaseRequest, host: str) -> bool:
    """Return whether a request names loopback, and shows no sign of a proxy."""
    return is_loopback(host.strip("[]")) and not any(
        name.lower().startswith(("forwarded", "x-forwarded-")) for name in request.headers
    )


def _own_authority(request: web.BaseRequest) -> str:
    """Return the address and port that the request arrived at."""
    name = request.get_extra_info("sockname")
    if not isinstance(name, tuple):  # It is a Unix socket, or has closed.
        return f"localhost:{_DEFAULT_PORT[request.scheme]}"
    host, port, *_ = name
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
