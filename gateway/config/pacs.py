"""The settings under `archive.pacs` and `cache`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, StringConstraints, model_validator

from gateway.config.types import (
    AeTitle,
    Count,
    Duration,
    File,
    Host,
    Listed,
    Misfit,
    Network,
    Port,
    Section,
    Size,
    Timeout,
    written,
)
from gateway.dicom import charsets


def _charset(name: str) -> str:
    if not charsets.writable(name):
        raise ValueError("must be a character set such as ISO_IR 100, ISO_IR 192 or GB18030")
    return name


def _readable(name: str) -> str:
    return name if name.strip() and charsets.readable(name) else _charset(name)


CharsetName = Annotated[str, AfterValidator(_charset)]


class PacsTls(Section):
    """The settings under `archive.pacs.tls`."""

    ca: File | None = None
    """The certificates that vouch for the PACS, in both directions. Default: the system's."""
    certificate: File | None = None
    """Our own certificate, in PEM. C-MOVE needs one."""
    key: File | None = None
    """Its key, unless the certificate's file holds it."""
    server_name: Host | None = None
    """The name in the PACS's certificate, if it isn't `host`."""


class Pacs(Section):
    """The settings under `archive.pacs`."""

    host: Host
    """The PACS's name or address."""
    port: Port = 104
    """Its DICOM port."""
    ae_title: AeTitle = "PACS"
    """Its AE title."""
    calling_ae_title: AeTitle = "GATEWAY"
    """Our AE title, which is also the destination of C-MOVE."""
    retrieve: Literal["auto", "get", "move"] = "auto"
    """`auto` tries C-GET, and then C-MOVE."""
    move_port: Port | None = None
    """Where C-MOVE sends to `calling_ae_title`."""
    move_host: Host | None = None
    """The address to listen on for C-MOVE. Default: the interface that reaches the PACS."""
    move_senders: Annotated[tuple[Network, ...], Listed] = ()
    """The networks that may connect to `move_port`. Default: the addresses of `host`."""
    max_associations: Count = 4
    """The maximum number of associations to open to the PACS. One is kept for searches."""
    parallel: bool = True
    """Fetch a study or series over several associations, when the PACS is slow to send it."""
    verify: Literal["count", "list"] = "count"
    """What proves a study whole. Use `list` if the PACS counts more instances than it lists."""
    timeout: Timeout = written("30s")
    """How long the PACS may be silent. It doesn't limit a whole transfer."""
    tls: PacsTls | None = None
    """DIMSE over TLS, in both directions."""
    user_name: Annotated[str, StringConstraints(min_length=1, max_length=256)] | None = None
    """The user to name to a PACS that wants User Identity negotiation."""
    password_file: File | None = None
    """A file that holds that user's password. Without `tls`, it crosses the network in clear."""
    uncompressed_only: bool = False
    """Take no compressed syntax, for a PACS that accepts one and then fails to send it."""
    query_charset: CharsetName = "ISO_IR 192"
    """The character set of our queries, for a PACS that finds nothing by UTF-8."""
    fallback_charset: Annotated[str, AfterValidator(_readable)] = "ISO_IR 100"
    """The character set of search results that name none."""
    star_for_any: bool = False
    """Send `*` in place of an empty patient name, patient ID, accession number or study ID."""
    max_results: Count | None = None
    """Where the PACS cuts a list of matches off without saying so."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.retrieve == "move" and self.move_port is None:
            raise Misfit("retrieve", "is move, so set move_port to where the PACS sends")
        if self.move_port is not None and self.tls and not self.tls.certificate:
            raise Misfit("tls", "needs a certificate, since move_port listens with TLS")
        if self.password_file and not self.user_name:
            raise Misfit("password_file", "needs user_name")
        return self


class Cache(Section):
    """The settings under `cache`."""

    size: Size = written("10GiB")
    """Disk space for what came from a PACS. 0 keeps nothing once it has been read."""
    ttl: Duration = written("1h")
    """Nothing is served longer than this after it was fetched."""
