"""Settings as a file that can be saved anywhere, and that means what they did."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, SecretStr

from gateway.config.document import Document, Location
from gateway.config.loading import PREFIX
from gateway.config.settings import Settings


def as_file(document: Document, settings: Settings) -> tuple[dict[str, Any], list[str]]:
    """Return all that was given, with absolute paths, and the variables that must stay set.

    A secret that came from a variable is left out. Its section stays, so that the file is refused
    without the variable, and never serves without `auth` or `deidentify`.
    """
    variables = []

    def plain(given: Any, value: Any, at: Location) -> Any:
        if isinstance(given, Mapping):
            fields, kept = dict(value or {}), {}
            for name, inner in given.items():
                origin = document.origins.get((*at, name), "")
                is_leaf = not isinstance(inner, Mapping)
                if is_leaf and origin.startswith(PREFIX) and _has_secret(fields.get(name)):
                    variables.append(origin)
                else:
                    kept[name] = plain(inner, fields.get(name), (*at, name))
            return kept
        if isinstance(given, list) and isinstance(value, tuple) and len(value) == len(given):
            return [plain(item, value[n], (*at, n)) for n, item in enumerate(given)]
        if isinstance(given, list):
            return list(map(str, given))
        if isinstance(value, Path):
            return str(value)
        is_literal = isinstance(value, int) and str(value).lower() == given
        return value if is_literal else None if given is None else str(given)

    return plain(document.data, settings, ()), variables


def _has_secret(value: Any) -> bool:
    if isinstance(value, BaseModel):
        return any(_has_secret(inner) for _, inner in value)
    return (
        any(map(_has_secret, value)) if isinstance(value, tuple) else isinstance(value, SecretStr)
    )
