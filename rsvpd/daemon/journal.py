"""What has happened lately: into the log, and to whoever follows `rsvpd events`."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from itertools import islice
from typing import Any

from msgspec.structs import asdict

from rsvpd.signaling.actions import Report

log = logging.getLogger("rsvpd")

KEPT = 1000
_HANG_UP_SECONDS = 5  # how soon a follower that has left is noticed


class Journal:
    def __init__(self) -> None:
        self._reports: deque[Report] = deque(maxlen=KEPT)
        self._count = 0
        self._news = asyncio.Event()

    def add(self, report: Report) -> None:
        about = {"kind": report.kind, "subject": report.subject}
        log.log(logging.WARNING if report.warning else logging.INFO, "%s", report.text, extra=about)
        self._reports.append(report)
        self._count += 1
        self._news.set()

    async def read(self, follow: bool) -> AsyncIterator[dict[str, Any] | None]:
        """A reader that falls more than KEPT behind misses the oldest."""
        seen = 0
        while True:
            unseen = list(islice(reversed(self._reports), self._count - seen))
            seen = self._count
            for report in reversed(unseen):
                yield asdict(report)
            if not follow:
                return
            if seen == self._count:
                self._news.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._news.wait(), _HANG_UP_SECONDS)
                yield None
