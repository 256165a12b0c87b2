"""An archive of files that are read in place and found through an index."""
