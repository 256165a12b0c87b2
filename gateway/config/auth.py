"""The settings under `auth`."""

import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from gateway.config.types import File, Listed, Misfit, Section, Url, is_loopback

Algorithm = Literal[
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"
]
_PLACEHOLDER = re.compile(r"\$\{.+\}|\$\(\w+\)|\$[A-Z][A-Z_]*")


def is_token(text: str) -> bool:
    """Whether a header can carry it."""
    return re.fullmatch(r"[!-~]+", text) is not None


class Token(Section):
    token: SecretStr | None = None
    """The secret itself."""
    token_file: File | None = None
    """A file that holds it, read at start-up."""
    name: str | None = None
    """Who holds it, for the audit trail. Default: its place in the list."""
    read: bool = True
    """Whether it may search and retrieve."""
    store: bool = False
    """Whether it may store."""
    studies: Annotated[tuple[str, ...], Listed] | None = Field(None, validate_default=False)
    """The only Study Instance UIDs that it may touch. Default: all."""

    @field_validator("studies", mode="before")
    @classmethod
    def _is_not_blank(cls, value: object) -> object:
        if value is None:  # A list that was left out by mistake must not open every study.
            raise ValueError("is blank. List the studies, or remove the key to allow all")
        return value

    @model_validator(mode="after")
    def _has_one_secret(self) -> Self:
        if (self.token is None) == (self.token_file is None):
            raise Misfit("", "needs exactly one of token and token_file")
        if self.token is not None and not is_token(self.token.get_secret_value()):
            raise Misfit("token", "must be ASCII with no spaces, and not empty")
        if self.token is not None and _PLACEHOLDER.fullmatch(self.token.get_secret_value()):
            raise Misfit(
                "token",
                "names a variable, which isn't expanded. Use token_file or GATEWAY_AUTH__TOKENS",
            )
        return self


def _expand_token(value: Any) -> Any:
    return {"token": value} if isinstance(value, str) else value


class Oidc(Section):
    issuer: Url
    """Exactly as tokens give it. Keys are found through its discovery document."""
    audience: str
    """What a token's `aud` must hold."""
    algorithms: Annotated[tuple[Algorithm, ...], Listed] = ("RS256", "ES256")
    """The only signatures that count."""
    read_scope: str | None = None
    """The scope that searching and retrieving need. Default: none."""
    store_scope: str = "dicomweb.store"
    """The scope that storing needs."""
    studies_claim: str = "studies"
    """A token that has this claim may touch only the Study Instance UIDs in it."""

    @field_validator("issuer")
    @classmethod
    def _is_secure(cls, issuer: str) -> str:
        if not is_secure_url(issuer):
            raise ValueError("must use https, or anyone on the network could forge its keys")
        return issuer


def is_secure_url(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "https" or is_loopback(parts.hostname or "")


class Auth(Section):
    tokens: Annotated[tuple[Annotated[Token, BeforeValidator(_expand_token)], ...], Listed] = ()
    """Bearer tokens. One that is given as a string only reads."""
    oidc: Oidc | None = None
    """Accept the access tokens of an OpenID Connect issuer."""

    @model_validator(mode="after")
    def _admits_someone(self) -> Self:
        if not (self.tokens or self.oidc):
            raise Misfit("", "must be `anonymous`, or have tokens or oidc")
        return self
