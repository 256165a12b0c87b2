"""Authentication of bearer tokens, and the rights and studies that each one grants."""

from gateway.web.access.authenticator import Authenticator
from gateway.web.access.principal import Principal, Right
from gateway.web.access.scope import search_within

__all__ = ["Authenticator", "Principal", "Right", "search_within"]
