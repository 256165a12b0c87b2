"""The reading of files that hold secrets. It blocks, and no error quotes what a file holds.

Nothing is trimmed here. Each kind of secret has its own rule for that, which must never change:
another key gives other pseudonyms, and ends every link.
"""

from pathlib import Path

from gateway import limits
from gateway.errors import SetupError

_MAX_MIB = 4


def read_secret(path: Path, setting: str) -> bytes:
    """Return all of a file, or raise a SetupError that names `setting`."""
    content = read_start(path, setting, _MAX_MIB * limits.MIB + 1)
    if len(content) > _MAX_MIB * limits.MIB:
        raise SetupError(
            f"Can't read {setting} {path}: It is over {_MAX_MIB} MiB. "
            "Check that it is the right file."
        )
    return content


def read_text(path: Path, setting: str) -> str:
    """Return a file's text, without a byte order mark."""
    return read_secret(path, setting).decode("utf-8-sig", errors="replace")


def read_start(path: Path, setting: str, length: int) -> bytes:
    """Return at most so many bytes of a file, or raise a SetupError that names `setting`."""
    try:
        with path.open("rb") as file:
            return file.read(length)
    except OSError as error:
        raise SetupError(
            f"Can't read {setting} {path}: {error.strerror}. "
            "Check that the file exists, and that this user may read it."
        ) from None
