"""One native frame as a picture that a browser can show (PS3.18 8.3.5).

Every function is pure and thread-safe. `attributes` holds an instance's `ATTRIBUTES`, with only
this frame's item in Per-frame Functional Groups Sequence.
"""
