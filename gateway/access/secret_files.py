"""The reading of the files that `auth` names. No error quotes what a file holds."""

from pathlib import Path

from gateway import limits
from gateway.config.auth import is_token
from gateway.errors import SetupError

_MIN_KEY_BYTES = 32
_MAX_FILE_BYTES = 4 * limits.MIB


def read_token(path: Path, setting: str) -> str:
    """Return the one token or password in a file."""
    secret = read_text(path, setting).strip()
    if not is_token(secret):
        raise SetupError(f"{setting} {path} must hold one token, in ASCII.")
    return secret


def read_key(path: Path, setting: str) -> bytes:
    """Return a file's bytes as a key. Final line breaks, which editors add, are no part of it."""
    content = _read(path, setting).rstrip(b"\r\n")
    if len(content) < _MIN_KEY_BYTES:
        raise SetupError(
            f"{setting} {path} must hold at least {_MIN_KEY_BYTES} random bytes. "
            "Make them with `openssl rand -hex 32`."
        )
    return content


def read_text(path: Path, setting: str) -> str:
    """Return a file's text, without a byte order mark."""
    return _read(path, setting).decode("utf-8-sig", errors="replace")


def _read(path: Path, setting: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SetupError(f"Can't read {setting} {path}: {error.strerror}.") from None
    if len(content) > _MAX_FILE_BYTES:
        raise SetupError(f"{setting} {path} is over 4 MiB. Check that it is the right file.")
    return content
