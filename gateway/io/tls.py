"""TLS contexts for HTTPS, DIMSE and OIDC, which check certificates alike on every Python."""

import ssl
from functools import cached_property
from pathlib import Path
from typing import Any

from gateway.errors import SetupError
from gateway.io.reloading import Reloadable, S


def verifying_context(purpose: ssl.Purpose, ca: Path | None = None) -> ssl.SSLContext:
    """Return a context that requires the peer to show a certificate from a trusted CA.

    `ca` is a file of CA certificates, and the default is the system's. Raises OSError if the
    file can't be loaded.
    """
    context = ssl.create_default_context(purpose, cafile=ca)
    # From Python 3.13, the default is to refuse a CA that has no Key Usage, and a plain
    # `openssl req -x509` makes such a CA. Signatures, dates and host names are still checked.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_mode = ssl.CERT_REQUIRED
    if purpose is ssl.Purpose.CLIENT_AUTH and ca is None:
        context.load_default_certs(purpose)  # Python does this only for a client.
    return context


def server_context(certificate: Path, key: Path | None, *, setting: str) -> ssl.SSLContext:
    """Return a context for a server that asks its clients for no certificate."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    load_certificate(context, certificate, key, setting=setting)
    return context


class ReloadableContext(Reloadable[S, ssl.SSLContext]):
    """A TLS context whose certificates can be replaced while it is in use.

    A listening socket keeps its context for good. So `context` stays the same object, and starts
    each connection with the one that was built last. Connections that exist are left alone.
    """

    @cached_property
    def context(self) -> ssl.SSLContext:
        reloadable = self

        class Following(ssl.SSLContext):
            def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
                return reloadable.current.wrap_bio(*args, **kwargs)

        return Following(self.current.protocol)


def load_certificate(
    context: ssl.SSLContext, certificate: Path, key: Path | None, *, setting: str
) -> None:
    """Give a context our own certificate, or raise a SetupError that names `setting`."""
    try:
        # Without a password, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        files = f"{certificate} and {key}" if key else certificate
        raise SetupError(
            f"Can't load {setting} from {files}: {error.strerror}. "
            "It needs a PEM certificate and its unencrypted key."
        ) from None
