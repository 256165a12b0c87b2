"""Authentication of the `Authorization` header."""

from hashlib import sha256

from gateway.config import Settings
from gateway.config.auth import Auth, Token, is_token
from gateway.errors import SetupError, Unauthenticated
from gateway.web.access.principal import ANONYMOUS, Principal


class Authenticator:
    """The authenticator of bearer tokens: first those in `auth.tokens`, and then OIDC's.

    It keeps only the digests of listed tokens. With no `auth`, every caller is anonymous.
    """

    def __init__(self, settings: Settings) -> None:
        auth = settings.auth if isinstance(settings.auth, Auth) else None
        self._anonymous = auth is None
        # Tokens are looked up by digest, so that timing reveals nothing about them.
        self._principals = {
            _digest(_read_secret(token)): Principal.of(
                token.name or f"token-{number}",
                read=token.read,
                store=token.store,
                studies=token.studies,
            )
            for number, token in enumerate(auth.tokens if auth else (), 1)
        }
        if auth and len(self._principals) < len(auth.tokens):
            raise SetupError("auth.tokens has the same token twice. Give each its own.")
        self._oidc = None
        if auth and auth.oidc:
            # The import is here because its cryptography takes 10 MiB of memory.
            from gateway.web.access.oidc import OidcVerifier

            self._oidc = OidcVerifier(auth.oidc)

    async def authenticate(self, authorization: str) -> Principal:
        """Return the caller that an `Authorization` header proves, or raise Unauthenticated."""
        if self._anonymous:
            return ANONYMOUS
        scheme, _, token = authorization.strip().partition(" ")
        if scheme.lower() != "bearer" or not is_token(token := token.strip()):
            raise Unauthenticated("Send a token, as `Authorization: Bearer TOKEN`.")
        if known := self._principals.get(_digest(token)):
            return known
        if not self._oidc:
            raise Unauthenticated("The token isn't known. Ask the administrator for one.")
        return await self._oidc.verify(token)


def _digest(token: str) -> bytes:
    return sha256(token.encode()).digest()


def _read_secret(token: Token) -> str:
    """Return a listed token's secret, from the settings or from its file."""
    if token.token:
        return token.token.get_secret_value()
    assert token.token_file
    try:
        secret = token.token_file.read_text("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise SetupError(f"Can't read token_file {token.token_file}: {error.strerror}.") from None
    if not is_token(secret):
        raise SetupError(f"token_file {token.token_file} must hold one token, in ASCII.")
    return secret
