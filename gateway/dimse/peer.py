"""Where a PACS is, and how to address it."""

import ssl
from dataclasses import dataclass, field

from gateway.timings import Timings


@dataclass(frozen=True, slots=True)
class Peer:
    """A remote application entity, and the settings for requesting associations with it."""

    host: str
    port: int
    called_ae_title: str
    calling_ae_title: str
    timeout: float = 30.0
    """The idle timeout in seconds. An operation that keeps making progress may take any time."""
    tls: ssl.SSLContext | None = None
    server_name: str | None = None
    """The name to expect in its certificate, if that is not `host`."""
    user_name: str | None = None
    """The user to name in User Identity negotiation."""
    password: bytes = field(default=b"", repr=False)
    timings: Timings = field(default_factory=Timings, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.called_ae_title}@{host}:{self.port}"
