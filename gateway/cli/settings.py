"""The settings of a command, from its file, its environment, its ARCHIVE and its flags."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gateway.archive.kinds import parse_argument
from gateway.config import Settings, loading
from gateway.config.document import Document


def gather(
    file: Path | None = None,
    *,
    archive: str | Sequence[str] | None = None,
    environment: Mapping[str, str] = os.environ,
    **flags: str | int | None,
) -> Document:
    """Return the settings as they were given. `archive` is the command's ARCHIVE, or several."""
    arguments = [archive] if isinstance(archive, str) else archive or ()
    archives = [parse_argument(argument) for argument in arguments if argument]
    return loading.gather(file, archives, environment, **flags)


def load(file: Path | None = None, **given: Any) -> Settings:
    """Return the validated settings. The arguments are those of `gather`."""
    return loading.validate(gather(file, **given))
