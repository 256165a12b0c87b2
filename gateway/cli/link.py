"""The `link` command, which makes a link with the key alone. No gateway needs to be running."""

import getpass
import secrets
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

import click

from gateway.access.links import TRANSACTION, Link, LinkSigner, url_of
from gateway.audit.trail import AuditRecord, AuditTrail
from gateway.config import Settings
from gateway.config.auth import Auth, parse_lifetime
from gateway.errors import SetupError
from gateway.web.http.addresses import public_root

_ANY_ADDRESS = ("0.0.0.0", "::")


def print_link(
    settings: Settings, studies: Sequence[str], expires: str | None, name: str, url: str | None
) -> None:
    """Print a new link's URL, and on standard error, its ID and its end."""
    if not (isinstance(settings.auth, Auth) and settings.auth.links):
        raise SetupError("Links are off. Set auth.links.key_file, and give the file with --config.")
    try:
        lifetime = None if expires is None else parse_lifetime(expires)
    except ValueError as error:
        raise SetupError(f"--expires {error}.") from None
    known_root = public_root(settings) if url is None else _checked(url)
    root = known_root or _own_root(settings)
    link, token = LinkSigner(settings.auth.links).make(studies, lifetime, name)
    if file := settings.audit.file:
        # Standard output is for the URL alone, since scripts read it.
        _audit(Path("/dev/stderr") if file == Path("/dev/stdout") else file, link)
    click.echo(url_of(root, token))
    end = datetime.fromtimestamp(link.expires, UTC)
    click.echo(f"Link {link.id} works until {end:%Y-%m-%d %H:%M} UTC.", err=True)
    for study in studies:
        if "." not in study:
            click.echo(f"Check {study}: it doesn't look like a Study Instance UID.", err=True)
    if url and settings.server.prefix and root.endswith(settings.server.prefix):
        click.echo(f"Check --url: the page's address has no {settings.server.prefix}.", err=True)
    if not known_root:
        click.echo("If people use another address, give --url or set server.public_url.", err=True)


def _checked(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_root = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_root = False
    if not is_root or any(character in url for character in "?# \t\r\n"):
        raise SetupError("--url must be the address of the page, such as https://pacs.example/.")
    return url.rstrip("/")


def _own_root(settings: Settings) -> str:
    server = settings.server
    host = "localhost" if server.host in _ANY_ADDRESS else server.host
    authority = f"[{host}]" if ":" in host else host
    return f"{'https' if server.tls else 'http'}://{authority}:{server.port}"


def _audit(file: Path, link: Link) -> None:
    """Record the link, or raise, so that no link is given out without its line."""
    record = AuditRecord(
        time=datetime.now(UTC),
        request_id=secrets.token_hex(8),
        who=f"command:{_account()}",
        link=link.id,
        address="",
        transaction=TRANSACTION,
        method="",
        path="",
        query="",
        studies=sorted(link.studies),
        patients=[],
        status=201,
        complete=True,
        bytes=0,
    )
    with closing(AuditTrail(file)) as trail:
        trail.record(record)
    trail.require_working()


def _account() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "unnamed"
