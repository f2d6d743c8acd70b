"""From a request to numbers and back: what each link costs, and what limits hold."""

import math
from collections.abc import Sequence
from functools import partial

from rsvpd.address import Address
from rsvpd.metrics import ADDITIVE, Bound, Metric
from rsvpd.paths.graph import Budget, Found, Graph, Limit, Work, cheapest
from rsvpd.paths.prune import breaks, usable_links
from rsvpd.paths.request import PathRequest
from rsvpd.paths.stages import through_stages
from rsvpd.paths.topology import Link, Topology

_LOSS_SCALE = 10**14  # loss adds as -ln(1 - loss), kept in integers
_LOSS_SLACK = 100  # forgives the rounding of each link, so a path equal to its bound passes
_UNKNOWN = 2**62  # under a best-effort bound, a link of unknown value is the last resort
_DIGIT = 2**64  # costs are numbers in this base: objective, then each tie-breaker


def solve(
    topology: Topology, request: PathRequest, budget: Budget
) -> Work[tuple[Link, ...] | None]:
    """The best path for a request, or None."""
    links = usable_links(topology, request)
    best = partial(_best, topology, request, budget)
    if request.via:
        return through_stages(topology, request, links, best, budget)
    targets = topology.routers_at(request.target)
    return best(links, topology.directory.router(request.source), targets)


def link_costs(request: PathRequest, links: Sequence[Link]) -> list[int]:
    """By the first objective if it is additive, and then the tie-breakers."""
    objective = request.objectives[0]
    weights = _weights(request, links, objective) if objective in ADDITIVE else [0] * len(links)
    return _with_ties(links, weights)


def _with_ties(links: Sequence[Link], weights: Sequence[int]) -> list[int]:
    return [
        (weight * _DIGIT + link.te_metric) * _DIGIT + 1
        for weight, link in zip(weights, links, strict=True)
    ]


def _best(
    topology: Topology,
    request: PathRequest,
    budget: Budget,
    links: Sequence[Link],
    source: Address,
    targets: set[Address],
) -> Work[tuple[Link, ...] | None]:
    def among(links: Sequence[Link], weights: Sequence[int]) -> Work[Found | None]:
        graph = Graph([(link.source, link.target) for link in links], source, targets)
        limits = _limits(request, links)
        if request.bidirectional:
            limits += _limits(request, [topology.links.get(k.id[::-1], k) for k in links])
        return cheapest(graph, _with_ties(links, weights), limits, budget)

    objective = request.objectives[0]
    if objective not in ADDITIVE:
        # Admit links from best to worst, and bisect for the fewest that serve as well as all.
        best = yield from among(links, [0] * len(links))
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
            found = yield from among(some, [0] * len(some))
            if found and found.excess <= best.excess:
                path, high = tuple(some[edge] for edge in found.edges), middle
            else:
                low = middle + 1
        return path

    columns = [_weights(request, links, metric) for metric in request.objectives]
    bests = []
    for column in columns:
        best = yield from among(links, column)
        if best is None:
            return None
        bests.append(best)
    if len(bests) > 1:
        bests.insert(0, (yield from among(links, _blend(request, columns, bests))) or bests[0])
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


def _limits(request: PathRequest, links: Sequence[Link]) -> list[Limit]:
    tightest: dict[tuple[Metric, bool], Bound] = {}
    for bound in sorted(request.bounds, key=lambda bound: bound.limit):
        tightest.setdefault((bound.metric, bound.best_effort), bound)
    limits = []
    for (metric, soft), bound in tightest.items():
        if metric in ADDITIVE and bound.limit < math.inf:
            slack = _LOSS_SLACK if metric is Metric.LOSS else 0
            most = _weight(metric, bound.limit) + slack
            limits.append(Limit(_weights(request, links, metric), most, soft))
        elif soft:  # a bound on each link: the excess is the number of links that break it
            limits.append(Limit([breaks(request, link, bound) for link in links], 0, soft))
    return limits
