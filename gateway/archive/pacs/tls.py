"""TLS for both directions of DIMSE."""

import ssl

from gateway.config.pacs import PacsTls
from gateway.errors import SetupError
from gateway.io.tls import load_certificate, verifying_context

_SETTING = "archive.pacs.tls"


def context(settings: PacsTls | None, purpose: ssl.Purpose) -> ssl.SSLContext | None:
    """Return the TLS context for one direction of DIMSE, or None if TLS is off.

    Whichever side connects, the PACS must show a certificate that is signed by `ca`.
    """
    if settings is None:
        return None
    try:
        verifying = verifying_context(purpose, settings.ca)
    except OSError as error:
        raise SetupError(
            f"Can't load {_SETTING}.ca from {settings.ca}: {error.strerror}. "
            "It needs CA certificates in PEM."
        ) from None
    if settings.certificate:
        load_certificate(verifying, settings.certificate, settings.key, setting=_SETTING)
    return verifying
