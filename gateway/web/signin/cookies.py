"""The gateway's cookies in one request, and the changes that its response makes to them."""

from collections.abc import Iterator
from hashlib import blake2b
from itertools import takewhile, zip_longest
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
        url = urlsplit(root)
        self.changes: dict[str, tuple[str, int | None]] = {}
        """The value and the lifetime of each cookie that the response must set."""
        self._received = request.cookies
        self._path, self._secure = f"{url.path}/", url.scheme == "https"
        tag = f"{blake2b(url.path.encode(), digest_size=4).hexdigest()}-" if url.path else ""
        self._prefix = f"dicomweb-{tag}"
        if self._secure:
            # Browsers keep plain HTTP from setting such a name, and for __Host-, other hosts too.
            self._prefix = ("__Secure-" if url.path else "__Host-") + self._prefix

    def get(self, name: str) -> str:
        """Return the value that the request has, or "" if it has none."""
        value = "".join(takewhile(bool, (self._received.get(n, "") for n in self._names(name))))
        return value if value.isascii() else ""

    def set(self, name: str, value: str, *, seconds: int | None = None) -> None:
        """Set a cookie for some seconds, or by default until the browser is closed."""
        pieces = [value[i : i + PIECE_CHARACTERS] for i in range(0, len(value), PIECE_CHARACTERS)]
        if len(pieces) > _PIECES:
            raise Unauthenticated(
                "The token is too long for a browser's cookies. Have the issuer put less in it."
            )
        for full_name, piece in zip_longest(self._names(name), pieces, fillvalue=""):
            if piece or full_name in self._received:
                self.changes[full_name] = piece, seconds if piece else 0

    def delete(self, name: str) -> None:
        """Remove a cookie, if the request has it."""
        self.set(name, "")

    def apply(self, response: web.Response) -> web.Response:
        """Add the changes to a response, and return it."""
        for name, (value, seconds) in self.changes.items():
            response.set_cookie(
                name,
                value,
                max_age=seconds,
                path=self._path,
                secure=self._secure,
                httponly=True,
                samesite="Lax",
            )
        return response

    def _names(self, name: str) -> Iterator[str]:
        return (f"{self._prefix}{name}.{number}" for number in range(_PIECES))
