"""The service's log: a JSON object a line on standard error, written from a thread of its own."""

import json
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from hw_drivers.background import survived

_BACKLOG = 10_000
_GATHER_S = 0.05  # waking for each line would take the GIL from each round
_STANDARD_FIELDS = {*logging.makeLogRecord({}).__dict__, "message", "color_message"}


class _Handler(logging.Handler):
    """Drops lines when nobody reads them, because a full pipe must not stall a round."""

    def __init__(self) -> None:
        super().__init__()
        self.records: queue.SimpleQueue[logging.LogRecord | None] = queue.SimpleQueue()

    def emit(self, record: logging.LogRecord) -> None:
        if self.records.qsize() < _BACKLOG:
            self.records.put(record)

    def write_lines(self) -> None:
        while True:
            records = [self.records.get() for _ in range(max(self.records.qsize(), 1))]
            text = b"".join(_survivable_line(record) for record in records if record)
            with suppress(OSError):
                # Not sys.stderr: a thread that holds its lock at exit aborts the interpreter.
                while text:  # a signal can cut a write short
                    text = text[os.write(sys.stderr.fileno(), text) :]
            if None in records:
                return
            time.sleep(_GATHER_S)


def _survivable_line(record: logging.LogRecord) -> bytes:
    with survived("the log"):
        return _line(record)
    return b""


def _message(record: logging.LogRecord) -> str:
    try:
        return record.getMessage()
    except Exception:  # a library's faulty call must not end the thread
        return str(record.msg)


def _line(record: logging.LogRecord) -> bytes:
    fields = {
        "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "message": _message(record),
        **{
            name: value
            for name, value in record.__dict__.items()
            if name not in _STANDARD_FIELDS and value is not None
        },
    }
    if record.exc_info:
        fields["traceback"] = logging.Formatter().formatException(record.exc_info)
    return json.dumps(fields, default=str).encode() + b"\n"


@contextmanager
def json_logs(level: str) -> Iterator[None]:
    handler = _Handler()
    writer = threading.Thread(target=handler.write_lines, name="log", daemon=True)
    writer.start()
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    for package in ("bscontrol", "hw_drivers"):
        logging.getLogger(package).setLevel(level.upper())
    try:
        yield
    finally:
        logging.captureWarnings(False)
        logging.getLogger().removeHandler(handler)
        handler.records.put(None)
        writer.join(timeout=1)
