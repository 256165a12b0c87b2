"""Logs and metrics. They hold no patient data."""
