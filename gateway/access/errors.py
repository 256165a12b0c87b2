"""The refusals that a person must be able to tell apart."""

from gateway.errors import Forbidden, Unauthenticated


class SignedOut(Unauthenticated):
    """The request has no credential, or its session has ended."""


class LinkEnded(Unauthenticated):
    """The link's signature holds, so its ID and studies can be audited, but it no longer works."""

    def __init__(self, message: str, link: str, studies: tuple[str, ...]) -> None:
        super().__init__(message)
        self.link = link
        self.studies = studies


class LinkExpired(LinkEnded):
    """The link's time has passed."""


class LinkRevoked(LinkEnded):
    """The administrator has withdrawn the link."""


class LinkAltered(Unauthenticated):
    """The link is not one that was made with the present key."""


class OtherStudy(Forbidden):
    """The study is outside the caller's scope."""


class OtherOrigin(Forbidden):
    """A page of another origin made the request."""
