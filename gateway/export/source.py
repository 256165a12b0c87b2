"""The service that an export reads: one at a URL, or a gateway of its own for an archive."""

import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from yarl import URL

from gateway.api import ready_server
from gateway.config import Settings
from gateway.config.auth import Auth, is_token
from gateway.config.settings import Server
from gateway.errors import SetupError
from gateway.export.client import TOKEN_VARIABLE, RemoteService


def is_url(source: str) -> bool:
    return source.lower().startswith(("http://", "https://"))


def remote_service(source: str, token_file: Path | None) -> RemoteService:
    """Return the service at a URL, with the token of a file or else of the environment."""
    try:
        url = URL(source.rstrip("/").removesuffix("/studies"))
    except ValueError:
        url = URL()
    if not (is_url(source) and url.host) or url.query_string or url.fragment:
        raise SetupError("Give the URL of a DICOMweb service, such as https://host/dicomweb.")
    token = _read_token(token_file) if token_file else os.environ.get(TOKEN_VARIABLE, "").strip()
    if (token or token_file) and not is_token(token):
        raise SetupError(f"{token_file or TOKEN_VARIABLE} must hold one token, without spaces.")
    if token and (url.user or url.password):
        raise SetupError("The URL holds a user name, and there is a token too. Keep one.")
    return RemoteService(url, token or None)


def _read_token(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig", "replace").strip()
    except OSError as error:
        raise SetupError(f"The token file {file} can't be read: {error.strerror}.") from None


@asynccontextmanager
async def local_service(settings: Settings) -> AsyncIterator[RemoteService]:
    """Serve the archive of the settings, as a gateway with them would, to this process alone.

    It listens on a free loopback port, and its only credential is a token that never leaves the
    process. So the `auth` of the settings gives no other user a way in.
    """
    secret = secrets.token_urlsafe(32)
    own = {
        "server": Server(port=0, memory=settings.server.memory, shutdown_timeout=0),
        "auth": Auth.model_validate({"tokens": [{"token": secret, "name": "pull"}]}),
    }
    async with ready_server(settings.model_copy(update=own)) as (url, health):
        yield RemoteService(URL(url), secret, unmatched_lines=health.unmatched_lines)
