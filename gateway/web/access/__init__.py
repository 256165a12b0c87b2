"""Who a caller is, by a token, a link, a proxy's header or a cookie, and what they may do."""

from gateway.web.access.authenticator import Authenticator
from gateway.web.access.principal import Principal, Right, Via
from gateway.web.access.scope import search_within

__all__ = ["Authenticator", "Principal", "Right", "Via", "search_within"]
