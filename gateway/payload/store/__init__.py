"""STOW-RS (PS3.18 10.5).

The whole body goes to an unnamed file first. So nothing is stored of an upload that is cut off,
and metadata may come before or after its bulk data.
"""
