"""Who may do what."""

from gateway.web.access.confinement import search_within
from gateway.web.access.gate import Gate
from gateway.web.access.principal import Principal, Right

__all__ = ["Gate", "Principal", "Right", "search_within"]
