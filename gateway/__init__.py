"""A streaming DICOMweb gateway.

The stable interface is the command line, the settings and the HTTP routes. In Python,
only `__version__` is public: every module of this package may change between releases.
"""

from importlib.metadata import version

__all__ = ["__version__"]
__version__ = version("dicomweb-gateway")
