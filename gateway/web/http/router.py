"""The router, which finds the handler of a path.

It stands in for aiohttp's `Application`, whose dispatch makes a tile take a tenth longer.
"""

import re
from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web

Page = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
"""A handler of GET and HEAD at one fixed path."""
Resource = Callable[[web.BaseRequest, Mapping[str, str]], Awaitable[web.StreamResponse]]
"""A handler of every method at a path template. It is given the value of each `{variable}`."""

_SLASHES = re.compile("/+")
_SEGMENT = "[^{}/]+"
_VARIABLES = {"path": "(?:[0-9A-Fa-f]{8}/[1-9][0-9]*/)*[0-9A-Fa-f]{8}", "file": ".*"}


class Router:
    """A fixed table of pages and resources.

    Resources are tried in order, so the busiest should come first. A resource's path may end in a
    slash, and several slashes in a row count as one.
    """

    def __init__(
        self, pages: Mapping[str, Page], resources: Mapping[str, Resource], otherwise: Page
    ) -> None:
        self.templates = [*pages, *resources]
        self._pages = pages
        self._resources = [(_pattern(path).fullmatch, answer) for path, answer in resources.items()]
        self._otherwise = otherwise

    def __call__(self, request: web.BaseRequest) -> Awaitable[web.StreamResponse]:
        path = request.rel_url.path_safe  # An escaped slash stays escaped.
        if "//" in path:
            path = _SLASHES.sub("/", path)
        if path in self._pages and request.method in ("GET", "HEAD"):
            return self._pages[path](request)
        for match, answer in self._resources:
            if found := match(path):
                return answer(request, found.groupdict())
        return self._otherwise(request)


def _pattern(template: str) -> re.Pattern[str]:
    def step(text: str) -> str:
        name = text.strip("{}")
        return re.escape(text) if name == text else f"(?P<{name}>{_VARIABLES.get(name, _SEGMENT)})"

    return re.compile("/".join(map(step, template.split("/"))) + "/?")
