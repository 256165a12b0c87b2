"""The audit trail and its report. Nothing else that the gateway writes names a patient."""
