"""Settings: flags beat the environment, which beats the file."""

from gateway.config.loading import load
from gateway.config.settings import Settings

__all__ = ["Settings", "load"]
