"""The page at `/`: a few static files, which hold no data and so need no token."""

from importlib.resources import files
from urllib.parse import quote

from aiohttp import web
from pydicom.datadict import DicomDictionary, RepeatersDictionary  # type: ignore[attr-defined]

from gateway.web.http.markup import render
from gateway.web.http.router import Page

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


def pages(prefix: str, mount_path: str, *, has_viewer: bool) -> dict[str, Page]:
    """Return the handler of each of the page's files, by its path below `mount_path`."""
    found: dict[str, Page] = {"/page/names.json": _names}
    if mount_path:
        found[""] = _redirecting(f"./{quote(mount_path.rpartition('/')[2])}/")
    for file in files("gateway.web.ui").joinpath("page").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            path, text = f"/page/{file.name}", file.read_text("utf-8")
            if file.name == "index.html":
                # A relative URL stays right below a mount path, or a proxy's path prefix.
                path = "/"
                text = render(text, service=f".{prefix}", viewer="ohif" if has_viewer else "")
            found[path] = _serving(text, kind)
    return found


def _serving(text: str, kind: str) -> Page:
    async def serve(_: web.BaseRequest) -> web.Response:
        return web.Response(text=text, content_type=kind, headers=_HEADERS)

    return serve


def _redirecting(location: str) -> Page:
    """Return a handler that adds the final slash, on which the page's relative URLs depend."""

    async def redirect(_: web.BaseRequest) -> web.Response:
        return web.Response(status=307, headers={"Location": location})

    return redirect


async def _names(_: web.BaseRequest) -> web.Response:
    """Return each tag's name, which the JSON model lacks. A repeating group is like `60xx3000`."""
    names = {f"{tag:08X}": entry[2] for tag, entry in DicomDictionary.items()}
    names |= {mask: entry[2] for mask, entry in RepeatersDictionary.items()}
    return web.json_response(names, headers=_HEADERS)
