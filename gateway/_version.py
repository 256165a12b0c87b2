"""The installed version. Modules read it here, so that none imports the package's public API."""

from importlib.metadata import version

__version__ = version("dicomweb-gateway")
