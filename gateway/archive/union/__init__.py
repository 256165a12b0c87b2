"""An archive that is the union of several others."""
