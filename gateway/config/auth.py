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
    """Return whether the text can be sent as a bearer token: printable ASCII with no spaces."""
    return re.fullmatch(r"[!-~]+", text) is not None


class Token(Section):
    """A bearer token and its rights."""

    token: SecretStr | None = None
    """The token's secret value."""
    token_file: File | None = None
    """A file that holds the secret value. It is read at start-up."""
    name: str | None = None
    """The holder's name in the audit trail. Default: `token-N`, for its place in the list."""
    read: bool = True
    """Whether the token may search and retrieve."""
    store: bool = False
    """Whether the token may store."""
    studies: Annotated[tuple[str, ...], Listed] | None = Field(None, validate_default=False)
    """The Study Instance UIDs that the token may access. Default: all studies."""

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
    """Return a token that was written as a plain string in its full form."""
    return {"token": value} if isinstance(value, str) else value


class Oidc(Section):
    """An OpenID Connect issuer, and how to read its access tokens."""

    issuer: Url
    """The issuer's URL, exactly as in a token's `iss`. Keys are found through discovery."""
    audience: str
    """The value that a token's audience claim must hold."""
    audience_claim: Literal["aud", "client_id"] = "aud"
    """The claim that holds the audience. Use `client_id` if tokens have no `aud`, as in Cognito."""
    algorithms: Annotated[tuple[Algorithm, ...], Listed] = ("RS256", "ES256")
    """The signature algorithms to accept."""
    scope_claims: Annotated[tuple[str, ...], Listed] = ("scope", "scp")
    """The claims that list a token's scopes or roles, such as `roles` or `realm_access.roles`."""
    read_scope: str | None = None
    """The scope or role that searching and retrieving need. Default: none."""
    store_scope: str = "dicomweb.store"
    """The scope or role that storing needs."""
    studies_claim: str = "studies"
    """A token that has this claim may access only the Study Instance UIDs in it."""

    @field_validator("scope_claims")
    @classmethod
    def _names_a_claim(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not (names and all(names)):
            raise ValueError("must name claims, such as scope or realm_access.roles")
        return names

    @field_validator("issuer")
    @classmethod
    def _is_secure(cls, issuer: str) -> str:
        if not is_secure_url(issuer):
            raise ValueError("must use https, or anyone on the network could forge its keys")
        return issuer


def is_secure_url(url: str) -> bool:
    """Return whether the URL uses HTTPS, or stays on this machine."""
    parts = urlsplit(url)
    return parts.scheme == "https" or is_loopback(parts.hostname or "")


class Auth(Section):
    """The credentials that the service accepts."""

    tokens: Annotated[tuple[Annotated[Token, BeforeValidator(_expand_token)], ...], Listed] = ()
    """Bearer tokens. A token that is given as a plain string may only read."""
    oidc: Oidc | None = None
    """Accept the access tokens of an OpenID Connect issuer."""

    @model_validator(mode="after")
    def _admits_someone(self) -> Self:
        if not (self.tokens or self.oidc):
            raise Misfit("", "must be `anonymous`, or have tokens or oidc")
        return self
