"""An archive of files that are read in place from a `Storage`, and found through an index."""
