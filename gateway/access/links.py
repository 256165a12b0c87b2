"""Links: signed tokens that read a few studies until they expire. No replica keeps a list."""

import base64
import hmac
import math
import secrets
import time
import zlib
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

import msgspec

from gateway.access.errors import LinkAltered, LinkExpired, LinkRevoked
from gateway.access.principal import Principal, Via
from gateway.config.auth import Links, parse_link_id
from gateway.dicom.values import is_uid
from gateway.errors import BadRequest, SetupError
from gateway.io.secret_files import read_secret, read_text

PREFIX = "link1."
TRANSACTION = "CreateLink"
"""What the audit trail calls the making of a link."""
MAX_STUDIES = 100
"""A link must fit in a URL and in a browser's cookies."""
MAX_NAME_CHARACTERS = 100
_DEFAULT_SECONDS = 7 * 86400
_CACHED_LINKS = 256
_MIN_KEY_BYTES = 32


class Link(msgspec.Struct, array_like=True, frozen=True):
    """What a link's token says. Its holder can read this, but can't change it."""

    id: str
    made: int
    expires: int
    name: str
    studies: tuple[str, ...]

    @property
    def principal(self) -> Principal:
        """The link's holder. The ID comes first, so that a chosen name can't pass for a user's."""
        name = f"link:{self.id} ({self.name})" if self.name else f"link:{self.id}"
        holder = Principal.of(name, Via.LINK, studies=self.studies, expires=self.expires)
        return holder._replace(link=self.id)


class LinkSigner:
    """The maker and the checker of links, under one key and one list of revoked IDs.

    A token is `link1.PAYLOAD.MAC`. Nothing in it is decoded before its HMAC-SHA256 has matched.
    """

    def __init__(self, settings: Links) -> None:
        self.key = _read_key(settings)
        self._max_lifetime = settings.max_lifetime
        self._revoked = frozenset([*settings.revoked, *_read_revoked(settings)])
        self._ask = f"Ask {settings.contact or 'the person who sent it'} for a new link."
        self._decoded = lru_cache(_CACHED_LINKS)(self._decode)

    def make(self, studies: Sequence[str], lifetime: float | None, name: str) -> tuple[Link, str]:
        """Return a new link and its token, or raise BadRequest. `lifetime` is in seconds."""
        studies = tuple(dict.fromkeys(studies))
        if not 1 <= len(studies) <= MAX_STUDIES:
            raise BadRequest(f"A link needs from 1 to {MAX_STUDIES} studies.")
        if not all(map(is_uid, studies)):
            raise BadRequest("Each study must be one whole Study Instance UID.")
        if len(name) > MAX_NAME_CHARACTERS or not name.isprintable():
            raise BadRequest(
                f"A link's name is one line of up to {MAX_NAME_CHARACTERS} characters."
            )
        if lifetime is None:
            lifetime = min(_DEFAULT_SECONDS, self._max_lifetime)
        if lifetime > self._max_lifetime:
            raise BadRequest(
                f"A link can last at most {self._max_lifetime / 86400:g} days. "
                "Ask for less, or raise auth.links.max_lifetime."
            )
        now = time.time()
        link = Link(secrets.token_hex(8), math.ceil(now), math.ceil(now + lifetime), name, studies)
        signed = PREFIX + _base64(zlib.compress(msgspec.json.encode(link)))
        return link, f"{signed}.{self._mac(signed)}"

    def names(self, token: str, study: str) -> bool:
        """Return whether a token was made for the study, even if it no longer holds."""
        try:
            return study in self._decoded(token).studies
        except LinkAltered:
            return False

    def verify(self, token: str) -> Link:
        """Return a link that holds now, or raise LinkAltered, LinkRevoked or LinkExpired."""
        link = self._decoded(token)
        if link.id in self._revoked:
            raise LinkRevoked(f"This link has been withdrawn. {self._ask}", link.id, link.studies)
        # Lowering `max_lifetime` also shortens the links that are already out.
        end = min(link.expires, link.made + math.ceil(self._max_lifetime))
        if time.time() >= end:
            when = datetime.fromtimestamp(end, UTC)
            message = f"This link expired on {when:%Y-%m-%d at %H:%M} UTC. {self._ask}"
            raise LinkExpired(message, link.id, link.studies)
        return link

    def _decode(self, token: str) -> Link:
        signed, _, mac = token.rpartition(".")
        is_ours = token.isascii() and token.startswith(PREFIX)
        if not (is_ours and hmac.compare_digest(mac, self._mac(signed))):
            raise LinkAltered(
                "This link is incomplete or has been changed, or the server's key has been "
                f"replaced since it was made. Check that you copied all of it. {self._ask}"
            )
        payload = base64.urlsafe_b64decode(signed.removeprefix(PREFIX) + "==")
        return msgspec.json.decode(zlib.decompress(payload), type=Link)

    def _mac(self, signed: str) -> str:
        return _base64(hmac.digest(self.key, signed.encode(), "sha256"))


def url_of(root: str, token: str) -> str:
    """Return a link's URL. Browsers send a fragment to no server, and put it in no Referer."""
    return f"{root}/link#{token}"


def _base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _read_key(settings: Links) -> bytes:
    """Return the key. Final line breaks, which editors add, are no part of it."""
    key = read_secret(settings.key_file, "auth.links.key_file").rstrip(b"\r\n")
    if len(key) < _MIN_KEY_BYTES:
        raise SetupError(
            f"auth.links.key_file {settings.key_file} must hold at least {_MIN_KEY_BYTES} "
            "random bytes. Make them with `openssl rand -hex 32`."
        )
    return key


def _read_revoked(settings: Links) -> list[str]:
    if not (path := settings.revoked_file):
        return []
    lines = read_text(path, "auth.links.revoked_file").splitlines()
    ids = []
    for number, line in enumerate(lines, 1):
        try:
            if text := line.partition("#")[0].strip():
                ids.append(parse_link_id(text))
        except ValueError:
            raise SetupError(
                f"{path}, line {number}: give one link's ID, of 16 characters of 0-9 and a-f."
            ) from None
    return ids
