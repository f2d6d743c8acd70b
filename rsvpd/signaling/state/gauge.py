"""One quantity of one link: where its value comes from, and when a new one is announced.

An operator's value beats a measured one. Measured values are damped as RFC 7471 5 to 7
describe: a small change is suppressed, a moderate one waits for the interval, and a large one,
or one that crosses an anomaly threshold, is announced at once.
"""

from msgspec import Struct

from rsvpd.config.router import Damping
from rsvpd.metrics import Metric
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MINUTE

STALE_FOR = MINUTE  # then the value is forgotten
REUSE_SHARE = 0.8  # of the anomaly threshold, unless a reuse threshold is set

# Changes below the first are noise; only those above the second may bypass the interval.
_FLOORS = {Metric.LATENCY: (100, 1000), Metric.JITTER: (100, 1000)}
_PERCENT_FLOORS = (1.0, 10.0)


class Reading(Struct):
    value: float
    source: str
    announced: int
    sampled: int
    expires: int
    stale: bool = False


class Gauge:
    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.override: Reading | None = None
        self.measured: Reading | None = None
        self.threshold: float | None = None
        self.reuse: float | None = None
        self.anomalous = False

    @property
    def reading(self) -> Reading | None:
        return self.override or self.measured

    @property
    def deadline(self) -> int:
        readings = filter(None, (self.override, self.measured))
        return min((r.expires + STALE_FOR * r.stale for r in readings), default=NEVER)

    def sample(self, value: float, source: str, now: int, lifetime: int, damping: Damping) -> None:
        if self.metric is Metric.JITTER:
            value = max(value, 1)  # 0 would mean unmeasured
        last = self.measured
        if last is None or self._announces(value, last, now, damping):
            self.measured = Reading(value, source, now, now, now + lifetime)
        else:
            last.source, last.sampled, last.expires, last.stale = source, now, now + lifetime, False

    def age(self, now: int) -> None:
        if self.override and self.override.expires <= now:
            self.override = None
        if self.measured and self.measured.expires <= now:
            self.measured.stale = True
            if self.measured.expires + STALE_FOR <= now:
                self.measured = None

    def judge(self, value: float | None) -> None:
        """Set or clear the A bit for the value in force."""
        self.anomalous = self._anomalous_at(value)

    def _anomalous_at(self, value: float | None) -> bool:
        if value is None or self.threshold is None:
            return False
        reuse = self.threshold * REUSE_SHARE if self.reuse is None else self.reuse
        return value > self.threshold or (self.anomalous and value >= reuse)

    def _announces(self, value: float, last: Reading, now: int, damping: Damping) -> bool:
        noise, large = _FLOORS.get(self.metric, _PERCENT_FLOORS)
        change = abs(value - last.value)
        due = now - last.announced >= damping.interval
        if self._anomalous_at(value) != self.anomalous and not self.override:
            return due or not self.anomalous  # bad news at once, good news when due (RFC 7471 5)
        if change >= max(large, last.value * damping.bypass / 100):
            return True
        return due and change >= max(noise, last.value * damping.threshold / 100)
