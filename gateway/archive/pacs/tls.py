"""TLS for both directions of DIMSE."""

import ssl

from gateway.config.pacs import PacsTls
from gateway.errors import SetupError


def context(settings: PacsTls | None, purpose: ssl.Purpose) -> ssl.SSLContext | None:
    """Whichever side connects, the PACS must show a certificate that `ca` vouches for."""
    if settings is None:
        return None
    try:
        made = ssl.create_default_context(purpose, cafile=settings.ca)
        if not settings.ca:
            made.load_default_certs(purpose)
        if settings.certificate:
            # Without a password, OpenSSL would wait for one at the terminal.
            made.load_cert_chain(settings.certificate, settings.key, password="")
    except OSError as error:
        raise SetupError(
            f"Can't load the files under archive.pacs.tls: {error.strerror}. "
            "Each must be readable PEM, and the key must fit the certificate and have no password."
        ) from None
    made.verify_mode = ssl.CERT_REQUIRED
    return made
