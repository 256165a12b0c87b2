"""Asynchronous building blocks that know no archive: sources, notifiers and background tasks."""
