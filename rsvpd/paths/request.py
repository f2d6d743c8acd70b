"""The one path request, whoever asks it and whoever answers, and its answer."""

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum

from msgspec import Struct

from rsvpd.address import HOST_LENGTH, Address
from rsvpd.metrics import ADDITIVE, NO_AFFINITIES, Affinities, Bound, Metric
from rsvpd.paths.topology import Link, LinkId

_LOWEST_PRIORITY = 7
_LOSS_DIGITS = 9  # of a percentage; beyond them a product of floats is noise


def check_objectives(objectives: Sequence[Metric]) -> None:
    if not objectives:
        raise ValueError("name at least one objective")
    for metric in objectives:
        if len(objectives) > 1 and metric not in ADDITIVE:
            raise ValueError(f"{metric} judges the worst link, so it combines with no other")


class PathRequest(Struct, frozen=True):
    source: Address
    to: Address
    objectives: tuple[Metric, ...] = (Metric.TE,)
    bounds: tuple[Bound, ...] = ()
    bandwidth: int = 0
    priority: int = _LOWEST_PRIORITY
    affinities: Affinities = NO_AFFINITIES
    avoid_routers: frozenset[Address] = frozenset()  # by any of their addresses
    avoid_links: frozenset[LinkId] = frozenset()
    avoid_srlgs: frozenset[int] = frozenset()
    held: Mapping[LinkId, int] = {}  # bandwidth that the asker holds already, and will share
    prefix_length: int = HOST_LENGTH  # shorter: any router with an address in the prefix will do

    def __post_init__(self) -> None:
        check_objectives(self.objectives)

    def available(self, link: Link, priority: int | None = None) -> float:
        """The bandwidth that this request could have on a link."""
        if link.bandwidth is None:
            return math.inf
        if link.unreserved is None:
            return link.bandwidth
        unreserved = link.unreserved[self.priority if priority is None else priority]
        return min(link.bandwidth, unreserved + self.held.get(link.id, 0))

    def value(self, link: Link, metric: Metric) -> float | None:
        """A metric of one link, or None if it is unknown."""
        if attribute := _LINK_ATTRIBUTES.get(metric):
            value: float | None = getattr(link, attribute)
            return value
        if metric is Metric.HOPS:
            return 1
        if metric is Metric.RESIDUAL_BANDWIDTH:
            return self.available(link)
        if not link.bandwidth:
            return 0.0 if link.bandwidth is None else 100.0
        reserved = link.bandwidth - self.available(link, _LOWEST_PRIORITY)
        added = self.bandwidth if metric is Metric.PEAK_LOAD else 0
        return 100 * (reserved + added) / link.bandwidth

    def total(self, links: Sequence[Link], metric: Metric) -> float | None:
        """A metric of a whole path, or None if it is unknown for any link."""
        values = [value for link in links if (value := self.value(link, metric)) is not None]
        if len(values) < len(links):
            return None
        if metric is Metric.LOSS:
            return round(100 - 100 * math.prod(1 - loss / 100 for loss in values), _LOSS_DIGITS)
        if metric is Metric.RESIDUAL_BANDWIDTH:
            return min(values, default=math.inf)
        return sum(values) if metric in ADDITIVE else max(values, default=0)

    def unmet(self, links: Sequence[Link]) -> tuple[Bound, ...]:
        """The bounds that a path exceeds, or cannot be shown to keep."""
        return tuple(
            bound
            for bound in self.bounds
            if (total := self.total(links, bound.metric)) is None or total > bound.limit
        )


_LINK_ATTRIBUTES = {
    Metric.TE: "te_metric",
    Metric.IGP: "igp_metric",
    Metric.LATENCY: "latency",
    Metric.JITTER: "jitter",
    Metric.LOSS: "loss",
    Metric.UTILIZATION: "utilization",
    Metric.RESERVED_UTILIZATION: "reserved_utilization",
}


class FoundPath(Struct, frozen=True):
    links: tuple[Link, ...]
    exact: bool = True  # False: within the hard bounds, but the search ran out of budget
    unmet: tuple[Bound, ...] = ()  # best-effort bounds that it does not keep

    @property
    def link_ids(self) -> tuple[LinkId, ...]:
        return tuple(link.id for link in self.links)


class Cause(StrEnum):
    UNKNOWN_ROUTER = "unknown-router"  # an end is outside the topology
    BOUNDS = "bounds"  # there is a path, but none within the hard bounds
    BANDWIDTH = "bandwidth"  # bounds aside, only bandwidth lacks
    NO_ROUTE = "no-route"


class Fault(Struct, frozen=True):
    """A constraint that stands in the way, with the nearest value that works if it has one."""

    constraint: str  # a metric's name, "bandwidth", "affinities" or "exclusions"
    nearest: float | None = None


class NoPath(Struct, frozen=True):
    cause: Cause
    reason: str
    faults: tuple[Fault, ...] = ()
    exact: bool = True  # False: the search ran out of budget, and a path may exist


PathAnswer = FoundPath | NoPath
