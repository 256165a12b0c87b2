"""The router, which finds the handler of a path.

It stands in for aiohttp's `Application`, whose dispatch makes a tile take a tenth longer.
"""

import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence

from aiohttp import web

from gateway.web.http.route import Route

Entry = Callable[[web.BaseRequest, Mapping[str, str]], Awaitable[web.StreamResponse]]
"""What answers a request to one path. It is given the value of each `{variable}`."""

_SLASHES = re.compile("/+")
_SEGMENT = "[^{}/]+"
_VARIABLES = {"path": "(?:[0-9A-Fa-f]{8}/[1-9][0-9]*/)*[0-9A-Fa-f]{8}", "file": ".*"}


class Router:
    """A fixed table of routes, with one entry for all those of a path.

    Routes are tried in order, so the busiest should come first. A path may end in a slash, and
    several slashes in a row count as one. An uncounted route takes only GET and HEAD at its exact
    path, so that nothing else escapes the record.
    """

    def __init__(
        self, routes: Iterable[Route], enter: Callable[[Sequence[Route]], Entry], otherwise: Entry
    ) -> None:
        counted: dict[str, list[Route]] = {}
        self._exact: dict[str, Entry] = {}
        for route in routes:
            if route.counted:
                counted.setdefault(route.path, []).append(route)
            else:
                self._exact[route.path] = enter([route])
        self.templates = [*self._exact, *counted]
        self._patterns = [(_pattern(path).fullmatch, enter(own)) for path, own in counted.items()]
        self._otherwise = otherwise

    def __call__(self, request: web.BaseRequest) -> Awaitable[web.StreamResponse]:
        path = request.rel_url.path_safe  # An escaped slash stays escaped.
        if "//" in path:
            path = _SLASHES.sub("/", path)
        if path in self._exact and request.method in ("GET", "HEAD"):
            return self._exact[path](request, {})
        for match, answer in self._patterns:
            if found := match(path):
                return answer(request, found.groupdict())
        return self._otherwise(request, {})


def _pattern(template: str) -> re.Pattern[str]:
    def step(text: str) -> str:
        name = text.strip("{}")
        return re.escape(text) if name == text else f"(?P<{name}>{_VARIABLES.get(name, _SEGMENT)})"

    return re.compile("/".join(map(step, template.split("/"))) + "/?")
