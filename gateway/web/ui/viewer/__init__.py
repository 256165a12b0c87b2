"""The OHIF viewer at `/ohif/`, and the ways to open a study in it."""
