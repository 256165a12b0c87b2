"""The audit trail: one JSON line for each access."""

import os
from datetime import datetime
from pathlib import Path

import msgspec

from gateway.errors import SetupError, Unavailable
from gateway.telemetry.lines import LineWriter


class Access(msgspec.Struct):
    time: datetime
    request_id: str
    who: str | None
    address: str
    method: str
    path: str
    query: str
    studies: list[str]
    status: int
    complete: bool
    """Whether the whole answer was handed to the network."""
    bytes: int


class AuditTrail:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._append(b"")
        except OSError as error:
            raise SetupError(
                f"Can't write the audit trail {path}: {error.strerror}. Check audit.file."
            ) from None
        self._writer = LineWriter(self._append)

    def require_working(self) -> None:
        """No access is allowed that can't be recorded."""
        if self._writer.failure or self._writer.is_full:
            raise Unavailable("The audit trail can't be written. Check the disk of audit.file.")

    def record(self, access: Access) -> None:
        if not self._writer.is_full:
            self._writer.add(msgspec.json.encode(access) + b"\n")

    def close(self) -> None:
        self._writer.close()

    def _append(self, data: bytes) -> None:
        # Opened for each batch, so that the file can be rotated with no signal.
        with open(self._path, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(data)
