"""One native frame as a picture that a browser can show (PS3.18 8.3.5).

Every function is pure and thread-safe. `attributes` holds an instance's `ATTRIBUTES`, with only
this frame's item in Per-frame Functional Groups Sequence.
"""

from gateway.dicom.pixels.render.animation import GIF_TRAILER, gif_frame
from gateway.dicom.pixels.render.attributes import ATTRIBUTES, FUNCTIONAL_GROUPS
from gateway.dicom.pixels.render.geometry import halvings, picture_size
from gateway.dicom.pixels.render.omissions import notices
from gateway.dicom.pixels.render.options import Options, parse_options, parse_uri_options
from gateway.dicom.pixels.render.picture import MEDIA_TYPES, can_render, memory_to_render, render

__all__ = [
    "ATTRIBUTES",
    "FUNCTIONAL_GROUPS",
    "GIF_TRAILER",
    "MEDIA_TYPES",
    "Options",
    "can_render",
    "gif_frame",
    "halvings",
    "memory_to_render",
    "notices",
    "parse_options",
    "parse_uri_options",
    "picture_size",
    "render",
]
