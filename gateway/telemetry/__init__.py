"""Logs and metrics, which hold no patient data, and the audit trail, which alone does."""
