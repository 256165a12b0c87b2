"""Which of a resource's forms a client accepts, best first (PS3.18 8.7)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeVar

from gateway import limits
from gateway.dicom import charsets
from gateway.dicom.charsets import Charset
from gateway.errors import NotAcceptable, TooLarge
from gateway.payload import media

ANY_SYNTAX = "*"


class Container(Enum):
    SINGLE = ""
    MULTIPART = media.MULTIPART
    ZIP = media.ZIP


class Offer(NamedTuple):
    container: Container
    media_type: str
    by_wildcard: bool = True
    """Whether a wildcard selects it, or only its name."""

    def __str__(self) -> str:
        outer = self.container.value
        return f'{outer}; type="{self.media_type}"' if outer else self.media_type


@dataclass(frozen=True, eq=False)
class Menu:
    """What a resource offers, its default first."""

    offers: tuple[Offer, ...]


class Choice(NamedTuple):
    """An offer that the client accepts, and on which terms."""

    container: Container
    media_type: str
    named: bool
    """False if a wildcard selected the type."""
    syntax: str | None = None
    charset: Charset | None = None
    quality: float = 1
    refused: frozenset[str] = frozenset()
    """Transfer syntaxes that have a quality of 0."""


class _Want(NamedTuple):
    place: int
    container: Container | None
    pattern: str
    quality: float
    syntax: str | None
    charset: Charset | None

    @property
    def precision(self) -> tuple[int, bool]:
        return -self.pattern.count("*"), self.container is not None

    def covers(self, offer: Offer) -> bool:
        if self.container not in (None, offer.container):
            return False
        if not self.pattern.endswith("/*"):
            return self.pattern == offer.media_type
        kind = self.pattern.removesuffix("*")
        open_to_it = offer.by_wildcard or self.container is not None
        return open_to_it and (kind == "*/" or offer.media_type.startswith(kind))


@lru_cache(maxsize=64)
def negotiate(
    menu: Menu, accept: str, charset: str = "", accept_charset: str = ""
) -> tuple[Choice, ...]:
    """The acceptable offers. Whether an instance can take a form is for `cheapest` to find."""
    if len(accept + charset + accept_charset) > limits.ACCEPT_BYTES:
        raise TooLarge(f"Accept and charset are over the limit of {limits.ACCEPT_BYTES} bytes.")
    wants = list(_wants(accept.strip() or "*/*"))
    if len(wants) > limits.ACCEPT_ENTRIES:
        raise TooLarge(f"Accept is over the limit of {limits.ACCEPT_ENTRIES} entries.")
    asked, usual = _charset(charset), _charset(accept_charset)
    choices = []
    for offer in menu.offers:
        rivals = [want for want in wants if want.covers(offer)]
        # The most precise entry that covers an offer sets its quality.
        floor = max((want.precision for want in rivals if not want.syntax), default=(-3, False))
        refused = frozenset(want.syntax for want in rivals if want.syntax and not want.quality)
        for want in rivals:
            if not want.quality or want.precision < floor:
                continue
            choice = Choice(
                offer.container,
                offer.media_type,
                named="*" not in want.pattern,
                syntax=want.syntax,
                # Some clients send Accept-Charset with every request. It must not alter originals.
                charset=want.charset or asked or (None if want.syntax == ANY_SYNTAX else usual),
                quality=want.quality,
                refused=refused,
            )
            choices.append((want.place, choice))
    if not choices:
        offered = ", ".join(map(str, menu.offers))
        raise NotAcceptable(f"This resource has none of the accepted types. It has: {offered}.")
    choices.sort(key=lambda placed: (-placed[1].quality, not placed[1].named, placed[0]))
    return tuple(choice for _, choice in choices)


def _wants(accept: str) -> Iterator[_Want]:
    for place, entry in enumerate(media.parse_list(accept)):
        if (quality := entry.quality) is None:
            continue
        inner = media.parse(entry.parameters.get("type", ""))
        parameters = inner.parameters | entry.parameters
        container: Container | None
        if entry.name in (media.MULTIPART, "multipart/*"):
            container, pattern = Container.MULTIPART, inner.name or "*/*"
        elif entry.name == media.ZIP:
            container, pattern = Container.ZIP, inner.name or media.DICOM
        else:
            container, pattern = None if "*" in entry.name else Container.SINGLE, entry.name
        syntax = parameters.get("transfer-syntax") or None
        yield _Want(
            place, container, pattern, quality, syntax, _charset(parameters.get("charset", ""))
        )


def _charset(names: str) -> Charset | None:
    """The best one that we can write. Unsupported names are skipped (PS3.18 8.8)."""
    for entry in sorted(media.parse_list(names), key=lambda entry: -(entry.quality or 0)):
        if entry.name == "*/*":
            return None
        if entry.quality and (found := charsets.writable(entry.name)):
            return found
    return None


class Plan(Protocol):
    @property
    def syntax(self) -> str: ...

    @property
    def effort(self) -> int:
        """How many codecs it takes."""
        ...


P = TypeVar("P", bound=Plan)


def cheapest(choices: Iterable[Choice], fit: Callable[[Choice], P | None]) -> P | None:
    """The plan for the best choice that can be met. Of types named as equals, the least work."""
    best: P | None = None
    quality = 0.0
    for choice in choices:
        if best and not (best.effort and choice.named and choice.quality == quality):
            break
        plan = fit(choice)
        if plan and plan.syntax not in choice.refused and (not best or plan.effort < best.effort):
            best, quality = plan, choice.quality
    return best
