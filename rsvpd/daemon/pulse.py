"""Signs of life: how late the event loop runs, and what systemd is told (sd_notify(3))."""

import asyncio
import math
import os
import socket
import time
from contextlib import suppress

from rsvpd.signaling.counters import Histogram

_IDLE_SECONDS, _BUSY_SECONDS = 0.1, 0.005


def notify(*lines: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, suppress(OSError):
            address = "\0" + address[1:] if address.startswith("@") else address
            manager.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, address)


class Pulse:
    """An idle daemon is woken seldom. A busy one is looked at often, so that no hold is missed."""

    def __init__(self, lag: Histogram) -> None:
        watchdog = os.environ.get("WATCHDOG_USEC", "")
        self._feed_every = int(watchdog) / 3e6 if watchdog.isdecimal() else math.inf
        self._lag, self._fed = lag, time.monotonic()
        self._wait(_IDLE_SECONDS)

    def stop(self) -> None:
        self._timer.cancel()

    def _wait(self, period: float) -> None:
        before = time.monotonic(), time.process_time()
        self._timer = asyncio.get_running_loop().call_later(period, self._beat, period, *before)

    def _beat(self, period: float, began: float, used: float) -> None:
        now = time.monotonic()
        self._lag.observe(max(now - began - period, 0))
        if now - self._fed >= self._feed_every:
            notify("WATCHDOG=1")
            self._fed = now
        busy = time.process_time() - used > (now - began) / 4
        self._wait(_BUSY_SECONDS if busy else _IDLE_SECONDS)
