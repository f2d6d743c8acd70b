"""From a request to numbers and back: what each link costs, and what limits hold."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

from rsvpd.address import Address
from rsvpd.metrics import ADDITIVE, Bound, Metric
from rsvpd.paths.graph import Budget, Found, Graph, Limit, Work, cheapest
from rsvpd.paths.prune import breaks, pruning, usable_links
from rsvpd.paths.request import PathRequest
from rsvpd.paths.stages import through_stages
from rsvpd.paths.topology import Link, Topology

_MOST_PREPARED = 16
_LOSS_SCALE = 10**14  # loss adds as -ln(1 - loss), kept in integers
_LOSS_SLACK = 100  # forgives the rounding of each link, so a path equal to its bound passes
_UNKNOWN = 2**62  # under a best-effort bound, a link of unknown value is the last resort
_DIGIT = 2**64  # a blend is a number in this base: the sum, then the first objective
_graph = lru_cache(maxsize=4)(Graph)  # a topology's values change more often than its shape


class _Prepared:
    """Links as numbers. Requests that prune alike share one, for as long as the topology lasts."""

    def __init__(self, links: Sequence[Link]) -> None:
        self.links = links
        self.graph = _graph(tuple([(link.source, link.target) for link in links]))
        self._weights: dict[Metric, list[int]] = {}
        self._costs: dict[Metric | None, list[int]] = {}

    def weights(self, request: PathRequest, metric: Metric) -> list[int]:
        if metric not in self._weights:
            self._weights[metric] = _weights(request, self.links, metric)
        return self._weights[metric]

    def costs(self, request: PathRequest, metric: Metric | None) -> list[int]:
        if metric not in self._costs:
            weights = self.weights(request, metric) if metric else [0] * len(self.links)
            self._costs[metric] = _with_ties(self.links, weights)
        return self._costs[metric]


def _prepare(topology: Topology, request: PathRequest) -> _Prepared:
    if (kind := pruning(request)) is None:
        return _Prepared(usable_links(topology, request))
    if kind not in topology.prepared:
        if len(topology.prepared) >= _MOST_PREPARED:
            topology.prepared.clear()
        topology.prepared[kind] = _Prepared(usable_links(topology, request))
    prepared: _Prepared = topology.prepared[kind]
    return prepared


def solve(
    topology: Topology, request: PathRequest, budget: Budget
) -> Work[tuple[Link, ...] | None]:
    """The best path for a request, or None."""
    best = partial(_best, topology, request, budget)
    if request.via:
        links = usable_links(topology, request)
        return through_stages(
            topology, request, links, lambda staged, *ends: best(_Prepared(staged), *ends), budget
        )
    targets = topology.routers_at(request.target)
    return best(_prepare(topology, request), topology.directory.router(request.source), targets)


def link_costs(request: PathRequest, links: Sequence[Link]) -> list[int]:
    """By the first objective if it is additive, and then the tie-breakers."""
    objective = request.objectives[0]
    weights = _weights(request, links, objective) if objective in ADDITIVE else [0] * len(links)
    return _with_ties(links, weights)


def _with_ties(links: Sequence[Link], weights: Sequence[int]) -> list[int]:
    """The digits are as small as they can be, since small integers are fast."""
    hops = len(links) + 1
    metrics = sum(link.te_metric for link in links) + 1
    return [
        (weight * metrics + link.te_metric) * hops + 1
        for weight, link in zip(weights, links, strict=True)
    ]


def _best(
    topology: Topology,
    request: PathRequest,
    budget: Budget,
    whole: _Prepared,
    source: Address,
    targets: set[Address],
) -> Work[tuple[Link, ...] | None]:
    links = whole.links

    def among(part: _Prepared, costs: Sequence[int]) -> Work[Found | None]:
        limits = _limits(request, part)
        if request.bidirectional:
            limits += _limits(
                request, _Prepared([topology.links.get(k.id[::-1], k) for k in part.links])
            )
        return cheapest(part.graph, source, targets, costs, limits, budget)

    objective = request.objectives[0]
    if objective not in ADDITIVE:
        # Admit links from best to worst, and bisect for the fewest that serve as well as all.
        best = yield from among(whole, whole.costs(request, None))
        if best is None:
            return None
        sign = -1 if objective is Metric.RESIDUAL_BANDWIDTH else 1
        badness = [sign * (request.value(link, objective) or 0) for link in links]
        levels = sorted(set(badness))
        path = tuple(links[edge] for edge in best.edges)
        low, high = 0, len(levels) - 1
        while low < high:
            middle = (low + high) // 2
            some = [link for link, bad in zip(links, badness, strict=True) if bad <= levels[middle]]
            part = _Prepared(some)
            found = yield from among(part, part.costs(request, None))
            if found and found.excess <= best.excess:
                path, high = tuple(some[edge] for edge in found.edges), middle
            else:
                low = middle + 1
        return path

    bests = []
    for metric in request.objectives:
        best = yield from among(whole, whole.costs(request, metric))
        if best is None:
            return None
        bests.append(best)
    if len(bests) > 1:
        blend = _blend(request, [whole.weights(request, it) for it in request.objectives], bests)
        bests.insert(0, (yield from among(whole, _with_ties(links, blend))) or bests[0])
    return tuple(links[edge] for edge in bests[0].edges)


def _blend(request: PathRequest, columns: list[list[int]], bests: list[Found]) -> list[int]:
    """Sum the objectives, each over its spread among their best paths. The first breaks ties."""
    spreads = []
    for metric, column in zip(request.objectives, columns, strict=True):
        totals = [sum(column[edge] for edge in best.edges) for best in bests]
        spreads.append(max(totals) - min(totals) or (_LOSS_SCALE if metric is Metric.LOSS else 1))
    scales = [math.prod(spreads) // spread for spread in spreads]
    return [
        sum(weight * scale for weight, scale in zip(row, scales, strict=True)) * _DIGIT + row[0]
        for row in zip(*columns, strict=True)
    ]


def _weight(metric: Metric, value: float | None) -> int:
    if value is None:
        return _UNKNOWN
    if metric is Metric.LOSS:
        return round(-math.log1p(-min(value / 100, 1 - 1e-12)) * _LOSS_SCALE)
    return math.floor(value)


def _weights(request: PathRequest, links: Sequence[Link], metric: Metric) -> list[int]:
    return [_weight(metric, request.value(link, metric)) for link in links]


def _limits(request: PathRequest, part: _Prepared) -> list[Limit]:
    tightest: dict[tuple[Metric, bool], Bound] = {}
    for bound in sorted(request.bounds, key=lambda bound: bound.limit):
        tightest.setdefault((bound.metric, bound.best_effort), bound)
    limits = []
    for (metric, soft), bound in tightest.items():
        if metric in ADDITIVE and bound.limit < math.inf:
            slack = _LOSS_SLACK if metric is Metric.LOSS else 0
            most = _weight(metric, bound.limit) + slack
            limits.append(Limit(part.weights(request, metric), most, soft))
        elif soft:  # a bound on each link: the excess is the number of links that break it
            limits.append(Limit([breaks(request, link, bound) for link in part.links], 0, soft))
    return limits
