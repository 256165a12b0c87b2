"""Which of a resource's forms a client accepts, best first (PS3.18 8.7)."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from gateway import limits
from gateway.dicom import charsets
from gateway.dicom.charsets import Charset
from gateway.errors import NotAcceptable, TooLarge
from gateway.payload.negotiation import media_types

ANY_SYNTAX = "*"


class Container(Enum):
    """The outer media type of a response: a single part, a multipart or a ZIP."""

    SINGLE = ""
    MULTIPART = media_types.MULTIPART
    ZIP = media_types.ZIP


class Offer(NamedTuple):
    """A media type that a resource can be sent as, and the container that it comes in."""

    container: Container
    media_type: str
    by_wildcard: bool = True
    """Whether a wildcard selects it, or only its name."""

    def __str__(self) -> str:
        outer = self.container.value
        return f'{outer}; type="{self.media_type}"' if outer else self.media_type


@dataclass(frozen=True, eq=False)
class Menu:
    """The offers of one kind of resource, with its default first."""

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

    def __repr__(self) -> str:
        """Return every field as text that is the same in each process, since ETags hash it."""
        return repr((*self[:-1], sorted(self.refused)))


class _Want(NamedTuple):
    """One entry of an Accept header. A `container` of None stands for any."""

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
    """Return the acceptable offers. `select_syntax` finds which of them an instance can take."""
    if len(accept + charset + accept_charset) > limits.ACCEPT_BYTES:
        raise TooLarge(f"Accept and charset are over the limit of {limits.ACCEPT_BYTES} bytes.")
    wants = list(_wants(accept.strip() or "*/*"))
    if len(wants) > limits.ACCEPT_ENTRIES:
        raise TooLarge(f"Accept is over the limit of {limits.ACCEPT_ENTRIES} entries.")
    wants += _default_zip(wants)
    asked, usual = best_charset(charset), best_charset(accept_charset)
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
    for place, entry in enumerate(media_types.parse_list(accept)):
        if (quality := entry.quality) is None:
            continue
        inner = media_types.parse(entry.parameters.get("type", ""))
        parameters = inner.parameters | entry.parameters
        container: Container | None
        if entry.name in (media_types.MULTIPART, "multipart/*"):
            container, pattern = Container.MULTIPART, inner.name or "*/*"
        elif entry.name == media_types.ZIP:
            container, pattern = Container.ZIP, inner.name or media_types.DICOM
        else:
            container, pattern = None if "*" in entry.name else Container.SINGLE, entry.name
        syntax = parameters.get("transfer-syntax") or None
        yield _Want(
            place, container, pattern, quality, syntax, best_charset(parameters.get("charset", ""))
        )


def _default_zip(wants: list[_Want]) -> list[_Want]:
    """Return an entry for a ZIP of DICOM files, if a ZIP is wanted and no listed type applies."""
    zips = [want for want in wants if want.container is Container.ZIP]
    accepted = [want for want in zips if want.quality]
    primary = [
        Offer(Container.ZIP, name)
        for name in (media_types.DICOM, media_types.JSON, media_types.XML)
    ]
    applies = any(want.covers(offer) for want in accepted for offer in primary)
    refused = any(want.covers(primary[0]) and not want.syntax for want in zips)
    if not accepted or applies or refused:
        return []
    best = max(accepted, key=lambda want: want.quality)
    # A named syntax belongs to the type that doesn't apply.
    syntax = ANY_SYNTAX if best.syntax == ANY_SYNTAX else None
    return [best._replace(pattern=media_types.DICOM, syntax=syntax)]


def best_charset(names: str) -> Charset | None:
    """Return the best listed character set that we can write, skipping others (PS3.18 8.8)."""
    for entry in sorted(media_types.parse_list(names), key=lambda entry: -(entry.quality or 0)):
        if entry.name == "*/*":
            return None
        if entry.quality and (found := charsets.writable(entry.name)):
            return found
    return None
