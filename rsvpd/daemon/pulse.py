"""Signs of life: how late the event loop runs, and what systemd is told (sd_notify(3))."""

import asyncio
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


async def beat(lag: Histogram) -> None:
    """An idle daemon is woken seldom. A busy one is looked at often, so that no hold is missed."""
    watchdog = os.environ.get("WATCHDOG_USEC", "")
    feed_every = int(watchdog) / 3e6 if watchdog.isdecimal() else None
    period, fed = _IDLE_SECONDS, 0.0
    while True:
        began, used = time.monotonic(), time.process_time()
        await asyncio.sleep(period)
        now = time.monotonic()
        lag.observe(max(now - began - period, 0))
        period = _BUSY_SECONDS if time.process_time() - used > (now - began) / 4 else _IDLE_SECONDS
        if feed_every and now - fed >= feed_every:
            notify("WATCHDOG=1")
            fed = now
