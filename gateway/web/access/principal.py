"""A caller whose token has been checked."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple, Self

from gateway.errors import Forbidden


class Right(StrEnum):
    READ = "read"
    STORE = "store"


class Principal(NamedTuple):
    name: str
    rights: frozenset[Right]
    studies: frozenset[str] | None = None
    """The only ones that it may touch, or None for all."""

    @classmethod
    def of(cls, name: str, *, read: bool, store: bool, studies: Iterable[str] | None) -> Self:
        rights = {right for right, held in ((Right.READ, read), (Right.STORE, store)) if held}
        return cls(name, frozenset(rights), None if studies is None else frozenset(studies))

    def permits(self, study: str) -> bool:
        return self.studies is None or study in self.studies

    def require(self, right: Right, study: str) -> None:
        """`study` is empty where the handler itself confines what it touches."""
        if right not in self.rights:
            raise Forbidden(
                f"The token has no right to {right.value}. "
                f"It needs `{right.value}: true`, or the issuer's {right.value}_scope."
            )
        if study and not self.permits(study):
            raise Forbidden("The token doesn't cover this study.")


ANONYMOUS = Principal("anonymous", frozenset(Right))
