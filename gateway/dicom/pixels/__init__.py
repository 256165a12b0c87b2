"""Frames: what describes them, their codecs, and the pictures that are made of them."""
