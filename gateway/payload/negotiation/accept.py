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
class Offers:
    """The offers of one kind of resource, with its default first."""

    types: tuple[Offer, ...]


class Accepted(NamedTuple):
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


class _MediaRange(NamedTuple):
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
    offers: Offers, accept: str, charset: str = "", accept_charset: str = ""
) -> tuple[Accepted, ...]:
    """Return the acceptable offers. `select_syntax` finds which of them an instance can take."""
    if len(accept + charset + accept_charset) > limits.ACCEPT_BYTES:
        raise TooLarge(f"Accept and charset are over the limit of {limits.ACCEPT_BYTES} bytes.")
    ranges = list(_media_ranges(accept.strip() or "*/*"))
    if len(ranges) > limits.ACCEPT_ENTRIES:
        raise TooLarge(f"Accept is over the limit of {limits.ACCEPT_ENTRIES} entries.")
    ranges += _default_zip(ranges)
    asked, usual = best_charset(charset), best_charset(accept_charset)
    accepted = []
    for offer in offers.types:
        rivals = [media_range for media_range in ranges if media_range.covers(offer)]
        # The most precise entry that covers an offer sets its quality.
        floor = max(
            (media_range.precision for media_range in rivals if not media_range.syntax),
            default=(-3, False),
        )
        refused = frozenset(
            media_range.syntax
            for media_range in rivals
            if media_range.syntax and not media_range.quality
        )
        for media_range in rivals:
            if not media_range.quality or media_range.precision < floor:
                continue
            choice = Accepted(
                offer.container,
                offer.media_type,
                named="*" not in media_range.pattern,
                syntax=media_range.syntax,
                # Some clients send Accept-Charset with every request. It must not alter originals.
                charset=media_range.charset
                or asked
                or (None if media_range.syntax == ANY_SYNTAX else usual),
                quality=media_range.quality,
                refused=refused,
            )
            accepted.append((media_range.place, choice))
    if not accepted:
        offered = ", ".join(map(str, offers.types))
        raise NotAcceptable(f"This resource has none of the accepted types. It has: {offered}.")
    accepted.sort(key=lambda placed: (-placed[1].quality, not placed[1].named, placed[0]))
    return tuple(choice for _, choice in accepted)


def _media_ranges(accept: str) -> Iterator[_MediaRange]:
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
        yield _MediaRange(
            place, container, pattern, quality, syntax, best_charset(parameters.get("charset", ""))
        )


def _default_zip(ranges: list[_MediaRange]) -> list[_MediaRange]:
    """Return an entry for a ZIP of DICOM files, if a ZIP is wanted and no listed type applies."""
    zips = [media_range for media_range in ranges if media_range.container is Container.ZIP]
    accepted = [media_range for media_range in zips if media_range.quality]
    primary = [
        Offer(Container.ZIP, name)
        for name in (media_types.DICOM, media_types.JSON, media_types.XML)
    ]
    applies = any(media_range.covers(offer) for media_range in accepted for offer in primary)
    refused = any(media_range.covers(primary[0]) and not media_range.syntax for media_range in zips)
    if not accepted or applies or refused:
        return []
    best = max(accepted, key=lambda media_range: media_range.quality)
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
