"""The gateway's cookies in one request, and the changes that its response makes to them."""

from hashlib import blake2b
from itertools import takewhile
from urllib.parse import urlsplit

from aiohttp import web

from gateway.errors import Unauthenticated

PIECE_CHARACTERS = 3800
"""Browsers drop a cookie of more than 4096 bytes, so a longer value is kept in pieces."""
_PIECES = 4


class Cookies:
    """The cookies of the gateway whose root the browser sees at `root`.

    Each is HttpOnly and SameSite=Lax, which lets a record system on another site launch the viewer,
    and under HTTPS is Secure. Names differ by path, so that gateways on one host don't mix theirs.
    """

    def __init__(self, request: web.BaseRequest, root: str) -> None:
        url = urlsplit(root)
        self.changes: list[str] = []
        """The values of the `Set-Cookie` headers that the response must carry."""
        self._attributes = f"Path={url.path}/; HttpOnly; SameSite=Lax"
        tag = f"{blake2b(url.path.encode(), digest_size=4).hexdigest()}-" if url.path else ""
        self._prefix = f"dicomweb-{tag}"
        if url.scheme == "https":
            self._attributes += "; Secure"
            # Browsers keep plain HTTP from setting such a name, and for __Host-, other hosts too.
            self._prefix = ("__Secure-" if url.path else "__Host-") + self._prefix
        pairs = (
            pair.strip().partition("=")
            for header in request.headers.getall("Cookie", ())
            for pair in header.split(";")
        )
        self._received = {
            name.removeprefix(self._prefix): value
            for name, _, value in pairs
            if name.startswith(self._prefix) and name.isascii() and value.isascii()
        }

    def get(self, name: str) -> str:
        """Return the value that the request has, or "" if it has none."""
        pieces = (self._received.get(f"{name}.{number}", "") for number in range(_PIECES))
        return "".join(takewhile(bool, pieces))

    def set(self, name: str, value: str, *, seconds: int | None = None) -> None:
        """Set a cookie for some seconds, or by default until the browser is closed."""
        pieces = [value[i : i + PIECE_CHARACTERS] for i in range(0, len(value), PIECE_CHARACTERS)]
        if len(pieces) > _PIECES:
            raise Unauthenticated(
                "The token is too long for a browser's cookies. Have the issuer put less in it."
            )
        for number in range(_PIECES):
            if number < len(pieces):
                self._change(f"{name}.{number}", pieces[number], seconds)
            elif f"{name}.{number}" in self._received:
                self._change(f"{name}.{number}", "", 0)

    def delete(self, name: str) -> None:
        """Remove a cookie, if the request has it."""
        self.set(name, "")

    def apply(self, response: web.Response) -> web.Response:
        """Add the changes to a response, and return it."""
        response.headers.extend(("Set-Cookie", change) for change in self.changes)
        return response

    def _change(self, name: str, value: str, seconds: int | None) -> None:
        lifetime = "" if seconds is None else f"; Max-Age={seconds}"
        self.changes.append(f"{self._prefix}{name}={value}; {self._attributes}{lifetime}")
