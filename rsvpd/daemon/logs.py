"""The log's three forms. In each, one record is one line, whatever a peer has put in it."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from rsvpd.text import printable

_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4}  # syslog's; the others are errors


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


def log_to_standard_error(form: str, verbose: bool) -> None:
    if form == "auto":
        stream = os.fstat(sys.stderr.fileno())
        journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
        form = "journal" if journal else "text"
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form))
    logging.getLogger().addHandler(handler)
    logging.getLogger("rsvpd").setLevel(logging.DEBUG if verbose else logging.INFO)
