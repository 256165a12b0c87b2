"""What a request may ask of a picture (PS3.18 8.3.5, and 9.5.1.2 for WADO-URI)."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from gateway.errors import BadRequest

T = TypeVar("T")

LONGEST_SIDE = 4096
"""The longest side of a scaled picture, which then takes at most 64 MiB."""
THUMBNAIL_SIDE = 128
DEFAULT_QUALITY = 90

_FUNCTIONS = ("linear", "linear-exact", "sigmoid")
_PROFILES = ("no", "yes", "srgb", "adobergb", "rommrgb")
_SIDE = f"a whole number from 1 to {LONGEST_SIDE}"


@dataclass(frozen=True, slots=True)
class Window:
    """A VOI window, and the name of the function that it is applied with (PS3.3 C.11.2.1.2)."""

    center: float
    width: float
    function: str = "linear"


@dataclass(frozen=True, slots=True)
class Region:
    """A part of a frame. A negative width or height flips it, and None reaches the edge."""

    left: float = 0
    top: float = 0
    width: float | None = None
    height: float | None = None
    fractional: bool = False
    """Whether the unit is the frame's side, not a pixel."""


@dataclass(frozen=True, slots=True)
class Options:
    """The rendering parameters of one request. ETags hash its `repr`, so that must be stable."""

    window: Window | None = None
    width: int | None = None
    height: int | None = None
    """With `width`, the box that the picture is scaled to fit. With neither, it is not scaled."""
    region: Region = Region()
    quality: int = DEFAULT_QUALITY
    icc_profile: str | None = None
    annotations: tuple[str, ...] = ()
    presentation_state: bool = False


def parse_options(query: Mapping[str, str], *, thumbnail: bool) -> Options:
    """Read the parameters of a rendered or thumbnail resource."""
    form = "vw,vh" if thumbnail else "vw,vh or vw,vh,sx,sy,sw,sh"
    viewport = _read(
        query,
        "viewport",
        lambda value: _viewport(value, most_fields=2 if thumbnail else 6),
        f"{form}, where each of vw and vh is {_SIDE}",
    )
    side = THUMBNAIL_SIDE if thumbnail else None
    width, height, region = viewport or (side, side, Region())
    window_form = (
        f"center,width,function, such as 40,400,linear. The function is one of "
        f"{', '.join(_FUNCTIONS)}; the width is above 0, and at least 1 for linear"
    )
    return Options(
        window=_read(query, "window", _window, window_form),
        width=width,
        height=height,
        region=region,
        quality=_quality(query, "quality"),
        icc_profile=_read(query, "iccprofile", _profile, f"one of {', '.join(_PROFILES)}"),
        annotations=_annotations(query, "annotation"),
    )


def parse_uri_options(query: Mapping[str, str]) -> Options:
    """Read the rendering parameters of WADO-URI."""
    center = _read(query, "windowCenter", _decimal, "a number")
    width = _read(query, "windowWidth", _linear_width, "a number that is at least 1")
    presentation_state = "presentationUID" in query
    if (center is None) != (width is None):
        raise BadRequest("Give both windowCenter and windowWidth, or neither.")
    if presentation_state != ("presentationSeriesUID" in query):
        raise BadRequest("Give both presentationUID and presentationSeriesUID, or neither.")
    if presentation_state and center is not None:
        raise BadRequest("Give a window or a presentation state, not both.")
    region_form = "xmin,ymin,xmax,ymax, each from 0 to 1, with each minimum below its maximum"
    return Options(
        window=None if center is None or width is None else Window(center, width),
        width=_read(query, "columns", _side, _SIDE),
        height=_read(query, "rows", _side, _SIDE),
        region=_read(query, "region", _fractions, region_form) or Region(),
        quality=_quality(query, "imageQuality"),
        # The standard's text and its table name this parameter differently.
        annotations=_annotations(query, "annotation") or _annotations(query, "imageAnnotation"),
        presentation_state=presentation_state,
    )


def _read(query: Mapping[str, str], name: str, parse: Callable[[str], T], form: str) -> T | None:
    if name not in query:
        return None
    try:
        return parse(query[name])
    except ValueError:
        raise BadRequest(f"The {name} parameter must be {form}.") from None


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _quality(query: Mapping[str, str], name: str) -> int:
    quality = _read(query, name, lambda value: _whole(value, 100), "a whole number from 1 to 100")
    return quality or DEFAULT_QUALITY


def _annotations(query: Mapping[str, str], name: str) -> tuple[str, ...]:
    return _read(query, name, _keywords, "a list of keywords, such as patient,technique") or ()


def _keywords(value: str) -> tuple[str, ...]:
    # They come back in a Warning header, so only short, plain words will do.
    _require(re.fullmatch(r"[\w.-]{1,64}(,[\w.-]{1,64}){0,15}", value, re.ASCII))
    return tuple(dict.fromkeys(value.split(",")))


def _whole(value: str, greatest: int) -> int:
    _require(value.strip().isdigit() and 1 <= int(value) <= greatest)
    return int(value)


def _side(value: str) -> int:
    return _whole(value, LONGEST_SIDE)


def _decimal(value: str) -> float:
    _require(math.isfinite(float(value)))
    return float(value)


def _linear_width(value: str) -> float:
    _require(_decimal(value) >= 1)
    return float(value)


def _profile(value: str) -> str:
    _require(value.lower() in _PROFILES)
    return value.lower()


def _window(value: str) -> Window:
    center, width, name = value.split(",")
    # Viewers also send the terms of VOI LUT Function, such as LINEAR_EXACT.
    function = name.strip().lower().replace("_", "-")
    _require(function in _FUNCTIONS and _decimal(width) > 0)
    _require(function != "linear" or _linear_width(width))
    return Window(_decimal(center), float(width), function)


def _viewport(value: str, most_fields: int) -> tuple[int, int, Region]:
    fields = value.split(",")
    _require(2 <= len(fields) <= most_fields)
    source = [*fields[2:], *[""] * (6 - len(fields))]
    left, top, width, height = (_decimal(field) if field else None for field in source)
    _require(width != 0 and height != 0)
    return _side(fields[0]), _side(fields[1]), Region(abs(left or 0), abs(top or 0), width, height)


def _fractions(value: str) -> Region:
    left, top, right, bottom = map(_decimal, value.split(","))
    _require(0 <= left < right <= 1 and 0 <= top < bottom <= 1)
    return Region(left, top, right - left, bottom - top, fractional=True)
