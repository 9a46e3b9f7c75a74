"""The service's log on standard error, as JSON or as text, written from a thread of its own."""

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
from typing import Any

from hw_drivers.background import survived

_BACKLOG = 10_000
_GATHER_S = 0.05  # waking for each line would take the GIL from each round
_REDRAW_S = 0.5
_STANDARD_FIELDS = {*logging.makeLogRecord({}).__dict__, "message", "color_message"}
_ERASE_LINE = "\r\x1b[K"


class _Json:
    """An object a line."""

    redraw_s: float | None = None

    def line(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": _message(record),
            **_extras(record),
        }
        if record.exc_info:
            fields["traceback"] = logging.Formatter().formatException(record.exc_info)
        return json.dumps(fields, default=str) + "\n"

    def page(self, lines: str, last: bool) -> str:
        return lines


class _Text(_Json):
    """On a terminal, a record of so many `done` `of` a total stays under the lines, as a bar."""

    def __init__(self) -> None:
        self._progress: logging.LogRecord | None = None
        self._since = 0.0

    def line(self, record: logging.LogRecord) -> str:
        extras = _extras(record)
        if extras.keys() == {"done", "of"} and _has_the_terminal():
            self._since = self._since if self._progress else record.created
            self._progress = record if extras["done"] < extras["of"] else None
            return ""
        if record.levelno >= logging.ERROR:  # the work may have ended there
            self._progress = None
        clock = time.strftime("%H:%M:%S", time.localtime(record.created))
        fields = "".join(f"  {name}={_shown(value)}" for name, value in extras.items())
        lines = [f"{clock} {record.levelname.lower():7} {_message(record)}{fields}"]
        if record.exc_info:
            traceback = logging.Formatter().formatException(record.exc_info)
            lines += [f"    {line}" for line in traceback.split("\n")]
        return "".join(f"{without_controls(line)}\n" for line in lines)

    def page(self, lines: str, last: bool) -> str:
        erase = _ERASE_LINE if self.redraw_s else ""
        if last or not (self._progress and _has_the_terminal()):
            self.redraw_s = None
            return erase + lines
        self.redraw_s = _REDRAW_S
        steps = _extras(self._progress)
        bar = ("####" * steps["done"]).ljust(4 * steps["of"], ".")
        status = f"{_message(self._progress)} [{bar}] {time.time() - self._since:.0f} s"
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        return erase + lines + without_controls(status)[: width - 1]


class _Handler(logging.Handler):
    """Drops lines when nobody reads them, because a full pipe must not stall a round."""

    def __init__(self, style: _Json) -> None:
        super().__init__()
        self.records: queue.SimpleQueue[logging.LogRecord | None] = queue.SimpleQueue()
        self._style = style

    def emit(self, record: logging.LogRecord) -> None:
        if self.records.qsize() < _BACKLOG:
            self.records.put(record)

    def write_lines(self) -> None:
        while True:
            records = []
            with suppress(queue.Empty):
                for _ in range(max(self.records.qsize(), 1)):
                    records.append(self.records.get(timeout=self._style.redraw_s))
            lines = "".join(self._survivable_line(record) for record in records if record)
            with suppress(OSError):
                page = self._style.page(lines, None in records)
                text = page.encode(sys.stderr.encoding or "utf-8", "backslashreplace")
                # Not sys.stderr: a thread that holds its lock at exit aborts the interpreter.
                while text:  # a signal can cut a write short
                    text = text[os.write(sys.stderr.fileno(), text) :]
            if None in records:
                return
            time.sleep(_GATHER_S)

    def _survivable_line(self, record: logging.LogRecord) -> str:
        with survived("the log"):
            return self._style.line(record)
        return ""


def without_controls(text: str) -> str:
    """The text with control characters spelled as in \\x1b."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _has_the_terminal() -> bool:
    """A job in the background would draw over the shell's prompt."""
    with suppress(OSError, AttributeError):
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp() and os.getenv("TERM") != "dumb"
    return False


def _message(record: logging.LogRecord) -> str:
    try:
        return record.getMessage()
    except Exception:  # a library's faulty call must not end the thread
        return str(record.msg)


def _extras(record: logging.LogRecord) -> dict[str, Any]:
    return {
        name: value
        for name, value in record.__dict__.items()
        if name not in _STANDARD_FIELDS and value is not None
    }


def _shown(value: object) -> str:
    """Quoted where a name could pass for further fields."""
    text = str(round(value, 2) if isinstance(value, float) else value)
    return json.dumps(text, ensure_ascii=False) if not text or set(text) & set(' "=') else text


@contextmanager
def service_log(level: str, style: str) -> Iterator[None]:
    """`style` is json, text, or auto, which is text on a terminal."""
    as_text = style == "text" or (style == "auto" and os.isatty(2))
    handler = _Handler(_Text() if as_text else _Json())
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
