"""Encodes one instance as pieces of a body: a Part 10 file, pixels, metadata or a picture."""
