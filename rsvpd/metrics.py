"""What a path can be judged by: the vocabulary that the wire, the search and the files share."""

from collections.abc import Callable
from enum import StrEnum

from msgspec import Struct

from rsvpd.units import format_bandwidth, format_duration, format_percent


class Metric(StrEnum):
    """Each is an objective. All are minimised, but for residual bandwidth."""

    TE = "te"
    IGP = "igp"
    HOPS = "hops"
    LATENCY = "latency"
    JITTER = "jitter"
    LOSS = "loss"
    LOAD = "load"
    PEAK_LOAD = "peak-load"
    RESIDUAL_BANDWIDTH = "residual-bandwidth"
    UTILIZATION = "utilization"
    RESERVED_UTILIZATION = "reserved-utilization"

    @property
    def unit(self) -> str:
        """As it ends a JSON key."""
        if self in (Metric.TE, Metric.IGP, Metric.HOPS):
            return ""
        if self in (Metric.LATENCY, Metric.JITTER):
            return "_us"
        return "_bps" if self is Metric.RESIDUAL_BANDWIDTH else "_percent"

    def show(self, value: float | None) -> str:
        return "unknown" if value is None else _FORMATS[self.unit](value)

    def gain(self, old: float, new: float) -> float:
        """By how many percent `new` is better than `old`; negative if it is worse."""
        if old == new:
            return 0.0
        gain = 100 * (1 - new / old if new < old else old / new - 1)
        return -gain if self is Metric.RESIDUAL_BANDWIDTH else gain


_FORMATS: dict[str, Callable[[float], str]] = {
    "": "{:.0f}".format,
    "_us": format_duration,
    "_bps": format_bandwidth,
    "_percent": format_percent,
}

# These accumulate along a path. For the others a path is as good as its worst link.
ADDITIVE = (Metric.TE, Metric.IGP, Metric.HOPS, Metric.LATENCY, Metric.JITTER, Metric.LOSS)


class Bound(Struct, frozen=True):
    """An upper limit: microseconds for time, percent for shares. A path equal to it passes."""

    metric: Metric
    limit: float
    best_effort: bool = False

    def __str__(self) -> str:
        return f"{self.metric} ≤ {self.metric.show(self.limit)}"


class Recorded(StrEnum):
    """What a hop can record in the RRO, in wire order."""

    COST = "cost"
    LATENCY = "latency"
    JITTER = "jitter"


class Affinities(Struct, frozen=True):
    """Masks over the administrative groups of a link."""

    exclude_any: int = 0
    include_any: int = 0
    include_all: int = 0

    def admit(self, groups: int) -> bool:
        """The three tests of RFC 3209 4.7.4."""
        return (
            not groups & self.exclude_any
            and (not self.include_any or bool(groups & self.include_any))
            and groups & self.include_all == self.include_all
        )


NO_AFFINITIES = Affinities()
