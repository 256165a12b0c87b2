"""The refusals that a person must be able to tell apart."""

from gateway.errors import Forbidden, Unauthenticated


class SignedOut(Unauthenticated):
    """The request has no credential, or its session has ended."""


class LinkExpired(Unauthenticated):
    """The link's time has passed."""


class LinkRevoked(Unauthenticated):
    """The administrator has withdrawn the link."""


class LinkAltered(Unauthenticated):
    """The link is not one that was made with the present key."""


class OtherStudy(Forbidden):
    """The study is outside the caller's scope."""


class OtherOrigin(Forbidden):
    """A page of another origin made the request."""
