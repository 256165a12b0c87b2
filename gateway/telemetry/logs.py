"""Structured logs, kept free of patient data.

Exceptions and the messages of libraries may hold names, queries and file paths. A log line
therefore keeps only their type and their place in the code.

Events go to the standard library's logging, already redacted, and structlog's global
configuration is never used. The commands write them to standard error. In a Python program, the
host's logging decides where they go.
"""

import logging
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from gateway.telemetry.lines import LineWriter

_QUIET_LIBRARIES = ("pydicom", "pynetdicom", "PIL", "imagecodecs")
_QUOTATION = re.compile('".*"', re.DOTALL)


def get_logger(name: str) -> structlog.stdlib.BoundLogger:
    """Return the event logger of a module, which writes to the standard logger of that name."""
    processors: list[Processor] = [
        structlog.stdlib.filter_by_level,
        _redact_exception,
        _redact_detail,
        _to_record,
    ]
    return structlog.stdlib.BoundLogger(logging.getLogger(name), processors, {})


@contextmanager
def logging_to_stderr(level: str, style: str) -> Iterator[None]:
    """Send the process's logs to standard error. Lines are dropped if it can't keep up."""
    writer = LineWriter(_write_stderr)

    text = style == "text" or (style == "auto" and sys.stderr.isatty())
    renderer: Processor = (
        structlog.dev.ConsoleRenderer(colors=False, repr_native_str=True)
        if text
        else structlog.processors.JSONRenderer()
    )
    add_timestamp = structlog.processors.TimeStamper(fmt="iso", utc=True)

    def emit(event: EventDict) -> None:
        if not writer.is_full:
            line = renderer(None, "", add_timestamp(None, "", event))
            writer.add(f"{line!s}\n".encode(errors="backslashreplace"))

    logging.basicConfig(level=logging.WARNING, handlers=[_EventHandler(emit)], force=True)
    logging.getLogger("gateway").setLevel(level.upper())
    quiet_libraries()
    try:
        yield
    finally:
        writer.close()


def quiet_libraries() -> None:
    """Silence the libraries whose warnings quote values from DICOM files."""
    warnings.simplefilter("ignore")
    for name in _QUIET_LIBRARIES:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


def redact_quotations(message: str) -> str:
    """Return the message without its quoted text, in which a PACS may name a patient."""
    return _QUOTATION.sub('"..."', message)


def _write_stderr(data: bytes) -> int:
    sys.stderr.write(data.decode())
    sys.stderr.flush()
    return len(data)


def _redact_exception(_: WrappedLogger, __: str, event: EventDict) -> EventDict:
    """Replace an event's exception with its type and its stack of files and lines."""
    given = event.pop("exc_info", None)
    if given and (error := given if isinstance(given, BaseException) else sys.exception()):
        event["error"] = type(error).__name__
        event["stack"] = [
            f"{'/'.join(PurePath(frame.f_code.co_filename).parts[-2:])}:{line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
    return event


def _redact_detail(_: WrappedLogger, __: str, event: EventDict) -> EventDict:
    if detail := event.get("detail"):
        event["detail"] = redact_quotations(detail)
    return event


def _to_record(_: WrappedLogger, __: str, event: EventDict) -> dict[str, Any]:
    """Return the arguments of a standard log call: a message, and the event as `gateway_event`."""
    fields = (f"{name}={value!r}" for name, value in event.items() if name != "event")
    message = " ".join([event["event"], *fields])
    # Without exc_info=False, `Logger.exception` would attach the exception and its text again.
    return {"msg": message, "exc_info": False, "extra": {"gateway_event": event}}


class _EventHandler(logging.Handler):
    """A handler that passes on our events. Of a library's message, it passes on only the place."""

    def __init__(self, emit: Callable[[EventDict], None]) -> None:
        super().__init__()
        self._emit = emit

    def emit(self, record: logging.LogRecord) -> None:
        if event := getattr(record, "gateway_event", None):
            self._emit({**event, "level": record.levelname.lower()})
            return
        get_logger(__name__).warning(
            "library_message",
            library=record.name,
            place=f"{record.module}.{record.funcName}:{record.lineno}",
            exc_info=record.exc_info and record.exc_info[1],
        )
