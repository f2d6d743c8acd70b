"""The telemetry source `counters`: utilisation, from the octets that an interface has sent."""

import asyncio
import time
from collections import deque
from pathlib import Path

from rsvpd.plugin import LocalLink, Metric, Publish, TelemetrySource, Unavailable

_INTERVAL_SECONDS = 1
_AVERAGED = 3  # intervals
_SENT_OCTETS_COLUMN = 8


class Counters(TelemetrySource):
    async def measure(self, link: LocalLink, publish: Publish) -> None:
        if not link.bandwidth:
            return  # there is nothing to take a share of
        name = link.interface.name
        readings: deque[tuple[float, int, int | None]] = deque(maxlen=_AVERAGED + 1)
        while True:
            by_lsps = await link.lsp_octets()
            readings.append((time.monotonic(), _sent_octets(name), by_lsps))
            (then, *old), (now, *new) = readings[0], readings[-1]
            metrics = Metric.UTILIZATION, Metric.RESERVED_UTILIZATION
            shares = {
                metric: 100 * 8 * (after - before) / (now - then) / link.bandwidth
                for metric, before, after in zip(metrics, old, new, strict=True)
                if now > then and before is not None and after is not None and after >= before
            }
            publish(shares, lifetime=5 * _INTERVAL_SECONDS)
            await asyncio.sleep(_INTERVAL_SECONDS)


def _sent_octets(interface: str) -> int:
    """From /proc, since /sys may show another namespace's interfaces."""
    for line in Path("/proc/net/dev").read_text(errors="replace").splitlines():
        name, _, columns = line.partition(":")
        if name.strip() == interface:
            return int(columns.split()[_SENT_OCTETS_COLUMN])
    raise Unavailable(f"{interface} has no counters")
