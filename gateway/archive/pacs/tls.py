"""TLS for both directions of DIMSE."""

import ssl

from gateway.config.pacs import PacsTls
from gateway.errors import SetupError
from gateway.io.tls import ReloadableContext, load_certificate, verifying_context

_SETTING = "archive.pacs.tls"


def reloadable(settings: PacsTls | None, purpose: ssl.Purpose) -> ReloadableContext[PacsTls] | None:
    """Return a context that follows its files while it is watched, or None if TLS is off."""
    if settings is None:
        return None
    files = settings.ca, settings.certificate, settings.key
    return ReloadableContext(_SETTING, settings, lambda s, _: context(s, purpose), lambda _: files)


def context(settings: PacsTls, purpose: ssl.Purpose) -> ssl.SSLContext:
    """Return the TLS context for one direction of DIMSE.

    Whichever side connects, the PACS must show a certificate that is signed by `ca`.
    """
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
