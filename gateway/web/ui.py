"""The page at `/`: a few static files, which hold no data and so need no token."""

from importlib.resources import files

from aiohttp import web
from pydicom.datadict import DicomDictionary, RepeatersDictionary  # type: ignore[attr-defined]

from gateway.web.router import Page

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' blob:; base-uri 'none'; form-action 'self'; "
        "frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def pages(prefix: str) -> dict[str, Page]:
    found: dict[str, Page] = {"/page/names.json": _names}
    for file in files("gateway.web").joinpath("page").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            # A relative address still holds behind a proxy that adds a prefix.
            text = file.read_text("utf-8").replace("%SERVICE%", f".{prefix}")
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            found[path] = _serving(text, kind)
    return found


def _serving(text: str, kind: str) -> Page:
    async def serve(_: web.BaseRequest) -> web.Response:
        return web.Response(text=text, content_type=kind, headers=_HEADERS)

    return serve


async def _names(_: web.BaseRequest) -> web.Response:
    """The name of each tag, which the JSON model lacks. A repeating group is as in `60xx3000`."""
    names = {f"{tag:08X}": entry[2] for tag, entry in DicomDictionary.items()}
    names |= {mask: entry[2] for mask, entry in RepeatersDictionary.items()}
    return web.json_response(names, headers=_HEADERS)
