"""The audit trail: one JSON line for each access."""

import os
from datetime import datetime
from pathlib import Path
from typing import Annotated

import msgspec

from gateway.errors import SetupError, Unavailable
from gateway.telemetry.lines import LineWriter
from gateway.telemetry.logs import get_logger

_STANDARD_OUTPUT = Path("/dev/stdout")
_UNAUTHENTICATED_CHARACTERS = 512
_log = get_logger(__name__)


class AuditRecord(msgspec.Struct, kw_only=True):
    """One line of the audit trail. docs/audit.md describes its fields.

    The fields that have a default are absent from the lines of the first release.
    """

    time: Annotated[datetime, msgspec.Meta(tz=True)]
    request_id: str
    who: str | None
    link: str | None = None
    """The id of the link that gave access or was refused, or that `who` made with this request."""
    address: str
    transaction: str | None = None
    method: str
    path: str
    query: str
    studies: list[str]
    patients: list[str] | None = None
    status: int
    complete: bool
    """Whether the whole answer was handed to the network."""
    bytes: int


class AuditTrail:
    """The audit file, and the lines that wait to be appended to it.

    A line of an authenticated request is kept until it is written. The queue stays bounded
    because `require_working` refuses new requests while it is full.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._append(b"")
        except OSError as error:
            raise SetupError(
                f"Can't write the audit trail {path}: {error.strerror}. "
                "The folder of audit.file must exist, and this user must be able to write there."
            ) from None
        self._writer = LineWriter(self._append)

    def require_working(self) -> None:
        """Raise Unavailable if a new request could not be recorded."""
        if self._writer.failure or self._writer.is_full:
            raise Unavailable("The audit trail can't be written. Check the disk of audit.file.")

    def record(self, access: AuditRecord) -> None:
        """Queue a line, without waiting for the disk."""
        if access.who is None:
            # Anyone can send such a request, and it reached no data, so its line may be cut.
            if self._writer.is_full:
                return
            access.path = access.path[:_UNAUTHENTICATED_CHARACTERS]
            access.query = access.query[:_UNAUTHENTICATED_CHARACTERS]
        self._writer.add(msgspec.json.encode(access) + b"\n")

    def close(self) -> None:
        """Write the lines that are waiting, or log that they are lost."""
        if not self._writer.close():
            _log.error("audit_lines_lost", detail="audit.file could not be written at shutdown.")

    def _append(self, data: bytes) -> int:
        if self._path == _STANDARD_OUTPUT:  # Under systemd it is a socket, which can't be opened.
            return os.write(1, data)
        # The file is opened for each batch, so that rotating it needs no signal.
        with open(self._path, "ab", buffering=0, opener=_open_private) as file:
            return file.write(data)


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
