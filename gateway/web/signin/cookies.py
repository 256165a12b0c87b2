"""The gateway's cookies in one request, and the changes that its response makes to them."""

from functools import lru_cache
from hashlib import blake2b
from itertools import repeat, takewhile, zip_longest
from urllib.parse import urlsplit

from aiohttp import web

from gateway.errors import Unauthenticated

PIECE_CHARACTERS = 3800
"""Browsers drop a cookie of more than 4096 bytes, so sealed OIDC tokens are kept in pieces."""
_PIECES = 4


class Cookies:
    """The cookies of the gateway whose root the browser sees at `root`.

    Each is HttpOnly and SameSite=Lax, which lets a record system on another site launch the viewer,
    and under HTTPS is Secure. Names differ by path, so that gateways on one host don't mix theirs.
    """

    def __init__(self, request: web.BaseRequest, root: str) -> None:
        self.changes: dict[str, tuple[str, int | None]] = {}
        """The value and the lifetime of each cookie that the response must set."""
        if len(headers := request.headers.getall("Cookie", ())) > 1:  # from HTTP/2, by a proxy
            request = request.clone(headers={"Cookie": "; ".join(headers)})
        self._received = request.cookies
        self._root = root

    def get(self, name: str) -> str:
        """Return the value that the request has, or "" if it has none."""
        value = "".join(
            takewhile(bool, map(self._received.get, _names(self._root, name), repeat("")))
        )
        return value if value.isascii() else ""

    def set(self, name: str, value: str, *, seconds: int | None = None) -> None:
        """Set a cookie for some seconds, or by default until the browser is closed."""
        pieces = [value[i : i + PIECE_CHARACTERS] for i in range(0, len(value), PIECE_CHARACTERS)]
        if len(pieces) > _PIECES:
            raise Unauthenticated(
                "The token is too long for a browser's cookies. Have the issuer put less in it."
            )
        for full_name, piece in zip_longest(_names(self._root, name), pieces, fillvalue=""):
            if piece or full_name in self._received:
                self.changes[full_name] = piece, seconds if piece else 0

    def delete(self, name: str) -> None:
        """Remove a cookie, if the request has it."""
        self.set(name, "")

    def apply(self, response: web.Response) -> web.Response:
        """Add the changes to a response, and return it."""
        url = urlsplit(self._root)
        for name, (value, seconds) in self.changes.items():
            response.set_cookie(
                name,
                value,
                max_age=seconds,
                path=f"{url.path}/",
                secure=url.scheme == "https",
                httponly=True,
                samesite="Lax",
            )
        return response


@lru_cache(256)
def _names(root: str, name: str) -> tuple[str, ...]:
    """Return the full name of each piece of a cookie."""
    url, prefix = urlsplit(root), "dicomweb-"
    if url.path:
        prefix += f"{blake2b(url.path.encode(), digest_size=4).hexdigest()}-"
    if url.scheme == "https":
        # Browsers keep plain HTTP from setting such a name, and for __Host-, other hosts too.
        prefix = ("__Secure-" if url.path else "__Host-") + prefix
    return tuple(f"{prefix}{name}.{number}" for number in range(_PIECES))
