"""Structured logs, kept free of patient data.

Exceptions and the messages of libraries may hold names, queries and file paths. A log line
therefore keeps only their type and their place in the code.
"""

import logging
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from types import SimpleNamespace

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from gateway.telemetry.lines import LineWriter

_QUIET_LIBRARIES = ("pydicom", "pynetdicom", "watchfiles", "PIL", "imagecodecs")
_QUOTATION = re.compile('".*"', re.DOTALL)


@contextmanager
def logging_to_stderr(level: str, style: str) -> Iterator[None]:
    """Send the process's logs to standard error. Lines are dropped if it can't keep up."""
    writer = LineWriter(_write_stderr)

    def emit(line: str) -> None:
        if not writer.is_full:
            writer.add(f"{line}\n".encode(errors="backslashreplace"))

    sink = SimpleNamespace(debug=emit, info=emit, warning=emit, error=emit, critical=emit)
    text = style == "text" or (style == "auto" and sys.stderr.isatty())
    renderer: Processor = (
        structlog.dev.ConsoleRenderer(colors=False, repr_native_str=True)
        if text
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            _redact_exception,
            _redact_detail,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: sink,
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler()], force=True)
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


class _LibraryHandler(logging.Handler):
    """A handler that logs where a library's message came from, and never its text."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(
            "library_message",
            library=record.name,
            place=f"{record.module}.{record.funcName}:{record.lineno}",
            exc_info=record.exc_info and record.exc_info[1],
        )
