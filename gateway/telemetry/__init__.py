"""Logs, metrics and the audit trail. Only the audit trail may hold patient data."""
