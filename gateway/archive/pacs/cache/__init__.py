"""Keeps what came from the PACS: files in a directory, and their descriptions in SQLite."""

from gateway.archive.pacs.cache.cache import Cache
from gateway.archive.pacs.cache.received import ReceivedInstance

__all__ = ["Cache", "ReceivedInstance"]
