"""The settings. Flags override the environment, which overrides the file."""

from gateway.config.loading import load_settings
from gateway.config.settings import Settings

__all__ = ["Settings", "load_settings"]
