"""A streaming DICOMweb gateway for a PACS, a folder of DICOM files, or a bucket.

    settings = gateway.load_settings({"archive": {"folder": "/data"}})

    async with gateway.running(settings) as url:  # on a port of its own
        ...
    app.add_subapp("/imaging", gateway.create_app(settings))  # or in an aiohttp application

Only the names in `__all__` are public. Every submodule may change between releases.
"""

import importlib as _importlib
import typing as _typing

from gateway._version import __version__
from gateway.errors import SetupError

__all__ = ["Settings", "SetupError", "__version__", "create_app", "load_settings", "running"]

if _typing.TYPE_CHECKING:
    from gateway.api import create_app, running
    from gateway.config import Settings, load_settings
else:
    # These take about a second to import, which `--help` should not have to wait for.
    _LAZY_MODULES = {
        "Settings": "gateway.config",
        "create_app": "gateway.api",
        "load_settings": "gateway.config",
        "running": "gateway.api",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module 'gateway' has no attribute {name!r}")
        return getattr(_importlib.import_module(_LAZY_MODULES[name]), name)

    def __dir__() -> list[str]:
        return __all__
