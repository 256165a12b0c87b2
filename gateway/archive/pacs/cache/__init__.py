"""Keeps what came from the PACS: files in a directory, and their descriptions in SQLite."""
