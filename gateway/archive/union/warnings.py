"""The warnings of a union. They name its archives, and hold nothing that an archive said."""

from collections.abc import Iterable

from gateway import limits
from gateway.archive.union.member import Member

UNCOUNTED = (
    "An archive did not list a study that it shares with another, so some counts were left out"
)


def left_out(member: Member) -> str:
    return member.labelled("It could not be read, so whatever only it holds was left out")


def disagreement(members: Iterable[Member]) -> str:
    names = ", ".join(dict.fromkeys(member.name for member in members))
    return f"A study has more than one Patient ID or issuer in these archives: {names}"


def unsorted(member: Member) -> str:
    return member.labelled(
        f"It has too many matches to sort (over {limits.SORTED_MATCHES}), so they are not in "
        "order, and pages may repeat or skip some. Narrow the search"
    )


def unmatched(keyword: str) -> str:
    return f"An archive gave no {keyword}, so results that don't match it may be included"
