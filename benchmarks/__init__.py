"""Runs the gateway beside Orthanc, nginx and getscu. docs/performance.md gives the method."""
