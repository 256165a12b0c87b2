"""Authenticated callers and their rights."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple, Self

from gateway.errors import Forbidden


class Right(StrEnum):
    """What a token may do. Reading covers searching and retrieving."""

    READ = "read"
    STORE = "store"


class Principal(NamedTuple):
    """An authenticated caller, under the name that the audit trail records."""

    name: str
    rights: frozenset[Right]
    studies: frozenset[str] | None = None
    """The Study Instance UIDs that the caller may access, or None for every study."""

    @classmethod
    def of(cls, name: str, *, read: bool, store: bool, studies: Iterable[str] | None) -> Self:
        """Return a principal that has the given rights."""
        rights = {right for right, held in ((Right.READ, read), (Right.STORE, store)) if held}
        return cls(name, frozenset(rights), None if studies is None else frozenset(studies))

    def permits(self, study: str) -> bool:
        """Return whether the study is within the caller's scope."""
        return self.studies is None or study in self.studies

    def require(self, right: Right, study: str) -> None:
        """Raise Forbidden unless the caller has the right, and may access the study.

        `study` is empty if the URL names none. The handler must then apply the scope itself.
        """
        if right not in self.rights:
            raise Forbidden(
                f"The token has no right to {right.value}. "
                f"It needs `{right.value}: true`, or with OIDC, the value of "
                f"auth.oidc.{right.value}_scope in one of auth.oidc.scope_claims."
            )
        if study and not self.permits(study):
            raise Forbidden("The token doesn't cover this study.")


ANONYMOUS = Principal("anonymous", frozenset(Right))
