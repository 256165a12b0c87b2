"""Who a caller is, by a token, a link, a proxy's header or a cookie, and what they may do."""

from gateway.access.authenticator import Authenticator
from gateway.access.principal import Principal, Right, Via
from gateway.access.scope import search_within

__all__ = ["Authenticator", "Principal", "Right", "Via", "search_within"]
