"""The one path request, whoever asks it and whoever answers, and its answer."""

import math
from collections.abc import Mapping, Sequence
from enum import Flag, StrEnum

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix
from rsvpd.metrics import ADDITIVE, NO_AFFINITIES, Affinities, Bound, Metric
from rsvpd.paths.topology import Link, LinkId, Topology
from rsvpd.route import Exclusion, Hop

_LOWEST_PRIORITY = 7
_LOSS_DIGITS = 9  # of a percentage; beyond them a product of floats is noise


def check_objectives(objectives: Sequence[Metric]) -> None:
    if not objectives:
        raise ValueError("name at least one objective")
    for metric in objectives:
        if len(objectives) > 1 and metric not in ADDITIVE:
            raise ValueError(f"{metric} judges the worst link, so it combines with no other")


class InPlace(Struct, frozen=True):
    """An LSP that the new path is to replace, for a server that does not know what it holds."""

    addresses: tuple[Address, ...]
    bandwidth: int


class PathRequest(Struct, frozen=True):
    source: Address
    to: Address
    objectives: tuple[Metric, ...] = (Metric.TE,)
    bounds: tuple[Bound, ...] = ()
    bandwidth: int = 0
    priority: int = _LOWEST_PRIORITY
    affinities: Affinities = NO_AFFINITIES
    via: tuple[Hop, ...] = ()  # to pass, in order
    exclude: tuple[Exclusion, ...] = ()  # as the asker stated them
    avoid_routers: frozenset[Address] = frozenset()  # found to be in the way, by any address
    avoid_links: frozenset[LinkId] = frozenset()
    bidirectional: bool = False  # the way back must serve as well
    is_link: bool = False  # it is to be a forwarding adjacency, and could end up riding on itself
    protected: bool = False  # each link must have a way round
    layer_bounds: tuple[Bound, ...] = ()  # for each forwarding adjacency on the path
    held: Mapping[LinkId, int] = {}  # bandwidth that the asker holds already, and will share
    in_place: InPlace | None = None
    ipv6: bool = False  # it takes links of that family; an IPv6 destination says so too
    host_bits: int = 0  # more: any router with an address in the prefix will do
    subject: tuple[str, int] | None = None  # the tunnel that it is for, and 0 or a standby's slot

    def __post_init__(self) -> None:
        check_objectives(self.objectives)

    @property
    def target(self) -> Prefix:
        return Prefix.host(self.to, self.host_bits)

    @property
    def stops(self) -> tuple[Hop, ...]:
        """The hops to pass, and the destination unless it is the last of them."""
        if self.via and self.via[-1].address == self.to:
            return self.via
        return (*self.via, Hop(self.to, True, host_bits=self.host_bits))

    @property
    def unfussy(self) -> "PathRequest":
        """Without the exclusions that are only desired."""
        return replace(self, exclude=tuple(it for it in self.exclude if not it.desired))

    def placed_in(self, topology: Topology) -> "PathRequest":
        """With the bandwidth of the LSP in place counted as its own."""
        if self.in_place is None:
            return self
        links = filter(None, topology.links_along((self.source, *self.in_place.addresses)))
        used = [link.id for link in links]
        used += [it[::-1] for it in used if self.bidirectional]
        return replace(self, held=dict.fromkeys(used, self.in_place.bandwidth))

    def available(self, link: Link, priority: int | None = None) -> float:
        """The bandwidth that this request could have on a link."""
        if link.bandwidth is None:
            return math.inf
        priority = self.priority if priority is None else priority
        unreserved = (
            link.bandwidth - link.reserved if link.unreserved is None else link.unreserved[priority]
        )
        return min(link.bandwidth, unreserved + self.held.get(link.id, 0))

    def value(self, link: Link, metric: Metric) -> float | None:
        """A metric of one link, or None if it is unknown."""
        if link.summary:
            return dict(link.summary).get(metric)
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

    def cost(self, links: Sequence[Link], metric: Metric) -> float:
        """A total of which less is better, and which can be summed over paths."""
        total = self.total(links, metric)
        if total is None:
            return math.inf
        if metric is Metric.LOSS:
            return -math.log1p(-min(total / 100, 1 - 1e-12))
        return -min(total, 2**64) if metric is Metric.RESIDUAL_BANDWIDTH else total

    def rank(self, links: Sequence[Link]) -> tuple[float, ...]:
        """The excess over the best-effort bounds, the first objective, and the tie-breakers."""
        excess = sum(
            min((self.total(links, it.metric) or math.inf) / (it.limit or 1) - 1, 2**32)
            for it in self.unmet(links)
        )
        return excess, *(self.cost(links, m) for m in (self.objectives[0], Metric.TE, Metric.HOPS))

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
    bandwidth: int | None = None  # its share, if the request's was split
    server: str | None = None  # who found it, if not this router; its links may then be mere names
    totals: Mapping[Metric, float] = {}  # as that server gave them

    def total(self, request: PathRequest, metric: Metric) -> float | None:
        return self.totals.get(metric) if self.server else request.total(self.links, metric)

    @property
    def link_ids(self) -> tuple[LinkId, ...]:
        return tuple(link.id for link in self.links)


class Cause(StrEnum):
    UNKNOWN_ROUTER = "unknown-router"  # an end is outside the topology
    BOUNDS = "bounds"  # there is a path, but none within the hard bounds
    BANDWIDTH = "bandwidth"  # bounds aside, only bandwidth lacks
    NO_ROUTE = "no-route"
    REFUSED = "refused"  # by a server, or the request cannot be put to it
    UNANSWERED = "unanswered"


class Fault(Struct, frozen=True):
    """A constraint that stands in the way, with the nearest value that works if it has one."""

    constraint: str  # a metric's name, "bandwidth", "diversity", or one of `explain.LIFTED`
    nearest: float | None = None
    index: int = 0  # of the request, in a set


class NoPath(Struct, frozen=True):
    cause: Cause
    reason: str
    faults: tuple[Fault, ...] = ()
    exact: bool = True  # False: the search ran out of budget, and a path may exist
    found: int = 0  # of a set: how many could be had
    failed: tuple[int, ...] = ()  # and the indexes of the others
    code: tuple[int, int] | None = None  # of a server's refusal


PathAnswer = FoundPath | NoPath
Answer = tuple[FoundPath, ...] | NoPath


class Diversity(Flag):
    """What the paths of a set may not share. Their ends aside, NODE includes LINK."""

    LINK = 1
    NODE = 2
    SRLG = 4
    DISTINCT = 8  # everything

    @property
    def weaker(self) -> list["Diversity"]:
        """The lesser demands, the nearest first."""
        by_link = self & ~Diversity.NODE | Diversity.LINK if Diversity.NODE in self else self
        steps = (
            self & ~Diversity.SRLG,
            by_link,
            by_link & ~Diversity.SRLG,
            self & Diversity.DISTINCT,
        )
        return [step for step in dict.fromkeys(steps) if step != self]

    def __str__(self) -> str:
        names = {Diversity.LINK: "link", Diversity.NODE: "node", Diversity.SRLG: "SRLG"}
        kinds = "- and ".join(name for kind, name in names.items() if kind in self)
        return f"{kinds}-diverse" if kinds else "different" if self else ""


class Question(Struct, frozen=True):
    """Requests that are answered together, or not at all."""

    requests: tuple[PathRequest, ...]
    diversity: Diversity = Diversity(0)
    tree: bool = False  # the requests are the leaves of one tree
    every: int = 0  # of one request: as many paths as there are, up to this
    split: tuple[int, int] | None = None  # its bandwidth: over at most so many, each at least so


class Itinerary(Struct, frozen=True):
    """A path as one router tells it to another, which need not know its links."""

    hops: tuple[Hop, ...]
    totals: Mapping[Metric, float] = {}
    bandwidth: int | None = None
    server: str | None = None

    @classmethod
    def of(cls, request: PathRequest, path: FoundPath) -> "Itinerary":
        """Each link's far end and then the destination, all strict."""
        addresses = [link.remote for link in path.links]
        addresses += [] if request.to in addresses[-1:] else [request.to]
        totals = {metric: request.total(path.links, metric) for metric in Metric}
        known = {metric: total for metric, total in totals.items() if total is not None}
        return cls(tuple(map(Hop, addresses)), known, path.bandwidth)


Reply = tuple[Itinerary, ...] | NoPath
