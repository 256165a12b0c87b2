"""Colour management with the image's ICC profile (PS3.18 8.3.5.1.5, PS3.3 C.11.15)."""

from functools import cache

import imagecodecs
import numpy as np
from pydicom import Dataset

from gateway.dicom.pixels.codecs.native import Samples
from gateway.dicom.pixels.render.attributes import functional_group, items, octets, text

SPACES = ("srgb", "adobergb", "rommrgb")
# Slide scanners' profiles reach megabytes, which would dwarf each tile.
_SMALL_PROFILE = 16 * 1024


def candidates(attributes: Dataset) -> set[bytes]:
    """Return the profiles that may be this frame's."""
    if profile := octets(attributes, "ICCProfile"):
        return {profile}
    group = functional_group(attributes, "OpticalPathIdentificationSequence")
    name = text(group, "OpticalPathIdentifier")
    paths = items(attributes, "OpticalPathSequence")
    named = [path for path in paths if text(path, "OpticalPathIdentifier") == name]
    return {octets(path, "ICCProfile") for path in named or paths} - {b""}


def source_profile(attributes: Dataset) -> bytes | None:
    """Return this frame's profile, if it is known and usable."""
    profiles = candidates(attributes)
    if len(profiles) != 1:
        return None
    [profile] = profiles
    try:
        _convert(np.zeros((1, 1, 3), np.uint8), profile, _standard("srgb"))
    except (RuntimeError, ValueError):
        return None
    return profile


def manage(
    pixels: Samples, attributes: Dataset, wanted: str | None, *, can_embed: bool
) -> tuple[Samples, bytes | None]:
    """Return the pixels to send, and the profile to embed with them."""
    if wanted == "no":
        return pixels, None
    profile = source_profile(attributes)
    if (
        profile
        and can_embed
        and (wanted == "yes" or (not wanted and len(profile) <= _SMALL_PROFILE))
    ):
        return pixels, profile
    # Viewers take pixels without a profile for sRGB, and so do we.
    target = _standard(wanted if wanted in SPACES and can_embed else "srgb")
    source = profile or _standard("srgb")
    if source != target:
        pixels = _convert(pixels, source, target)
    return pixels, target if wanted and can_embed else None


def _convert(pixels: Samples, source: bytes, target: bytes) -> Samples:
    return imagecodecs.cms_transform(
        pixels, source, target, colorspace="rgb", outcolorspace="rgb", planar=False
    )


@cache
def _standard(space: str) -> bytes:
    if space == "rommrgb":  # ISO 22028-2, in xyY.
        profile = imagecodecs.cms_profile(
            "rgb",
            whitepoint=(0.3457, 0.3585, 1),
            primaries=(0.7347, 0.2653, 1, 0.1596, 0.8404, 1, 0.0366, 0.0001, 1),
            gamma=1.8,
        )
    else:
        profile = imagecodecs.cms_profile(space)
    # A fixed creation date (2000-01-01) keeps a picture's bytes the same on every replica.
    return profile[:24] + b"\x07\xd0\0\1\0\1" + bytes(6) + profile[36:]
