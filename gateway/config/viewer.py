"""The settings of the OHIF viewer, and the place where `viewer install` puts it."""

from pathlib import Path

import platformdirs

from gateway.config.types import File, Section

OHIF_VERSION = "3.12.10"


class Viewer(Section):
    """The OHIF viewer at `/ohif/`. It is served once it is installed."""

    folder: File | None = None
    """The folder of a built OHIF viewer. Default: the one that `viewer install` unpacked."""
    enabled: bool = True
    """Whether to serve the OHIF viewer, if one is installed."""


def install_folder() -> Path | None:
    """Return the folder that `viewer install` fills, or None if the user has no home folder."""
    try:
        return platformdirs.user_data_path() / "dicomweb-gateway" / f"ohif-{OHIF_VERSION}"
    except RuntimeError:
        return None
