"""The log's three forms. In each, one record is one line, whatever a peer has put in it."""

import json
import logging
import os
import select
import sys
import threading
from contextlib import nullcontext, suppress
from datetime import UTC, datetime

from rsvpd.text import printable

_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4}  # syslog's; the others are errors
_STANDARD_ERROR = 2
_MOST_WAITING = 2**20  # octets
_RETRY_SECONDS = 0.05


class _Formatter(logging.Formatter):
    def __init__(self, form: str) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        if self._form == "journal":
            return f"<{_PRIORITIES.get(record.levelname, 3)}>{printable(text)}"
        if self._form == "json":
            time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            about = {key: getattr(record, key, None) for key in ("kind", "subject")}
            return json.dumps(
                {"time": time, "level": record.levelname.lower(), **about, "text": text}
            )
        return f"{self.formatTime(record)} {record.levelname:7} {printable(text)}"


class _Unblocking(logging.Handler):
    """A reader that has stopped must not stop the router: lines wait, and then are dropped."""

    def __init__(self) -> None:
        super().__init__()
        self.dropped = self._told = 0
        self._waiting = bytearray()
        self._retry: threading.Timer | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if len(self._waiting) < _MOST_WAITING:
            self._add(record)
        else:
            self.dropped += 1
        self.flush()

    def flush(self) -> None:
        with self.lock or nullcontext():
            try:
                while self._waiting and select.select([], [_STANDARD_ERROR], [], 0)[1]:
                    lines = self._waiting[: select.PIPE_BUF]
                    del self._waiting[: os.write(_STANDARD_ERROR, lines)]
                    if not self._waiting and (lost := self.dropped - self._told):
                        self._told, text = self.dropped, f"{lost} log lines were dropped unread"
                        self._add(logging.makeLogRecord({"levelname": "WARNING", "msg": text}))
            except OSError:  # the reader has gone, or the disk is full
                self.dropped += self._waiting.count(b"\n")
                self._waiting.clear()
            if self._waiting and not self._retry:
                self._retry = threading.Timer(_RETRY_SECONDS, self._try_again)
                self._retry.daemon = True
                with suppress(RuntimeError):  # the interpreter is ending
                    self._retry.start()

    def _try_again(self) -> None:
        self._retry = None
        self.flush()

    def _add(self, record: logging.LogRecord) -> None:
        self._waiting += f"{self.format(record)}\n".encode(errors="backslashreplace")


_handler = _Unblocking()


def dropped_lines() -> int:
    return _handler.dropped


def log_to_standard_error(form: str, verbose: bool) -> None:
    if form == "auto":
        stream = os.fstat(sys.stderr.fileno())
        journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
        form = "journal" if journal else "text"
    _handler.setFormatter(_Formatter(form))
    logging.getLogger().addHandler(_handler)
    logging.getLogger("rsvpd").setLevel(logging.DEBUG if verbose else logging.INFO)
