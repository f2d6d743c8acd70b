"""From a request to numbers and back: which links may serve, what each costs, what limits hold."""

import math
from collections.abc import Sequence

from rsvpd.address import Prefix
from rsvpd.metrics import ADDITIVE, Bound, Metric
from rsvpd.paths.graph import Budget, Found, Graph, Limit, Work, cheapest
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import Link, Topology

_LOSS_SCALE = 10**14  # loss adds as -ln(1 - loss), kept in integers
_LOSS_SLACK = 100  # forgives the rounding of each link, so a path equal to its bound passes
_UNKNOWN = 2**62  # under a best-effort bound, a link of unknown value is the last resort
_DIGIT = 2**64  # costs are numbers in this base: objective, then each tie-breaker


def needed_metrics(request: PathRequest) -> list[Metric]:
    """The metrics that a link must have a value for, to serve at all."""
    hard = [bound.metric for bound in request.bounds if not bound.best_effort]
    return list(dict.fromkeys((*request.objectives, *hard)))


def usable_links(topology: Topology, request: PathRequest) -> list[Link]:
    links = list(topology.links.values())
    if request.avoid_routers:
        avoided = set(map(topology.directory.router, request.avoid_routers))
        links = [link for link in links if link.target not in avoided]
    if request.avoid_links:
        links = [link for link in links if link.id not in request.avoid_links]
    if request.avoid_srlgs:
        links = [link for link in links if request.avoid_srlgs.isdisjoint(link.srlgs)]
    if request.bandwidth:
        links = [link for link in links if request.available(link) >= request.bandwidth]
    links = [link for link in links if request.affinities.admit(link.groups)]
    for metric in needed_metrics(request):
        links = [link for link in links if request.value(link, metric) is not None]
    for bound in request.bounds:
        if bound.metric not in ADDITIVE and not bound.best_effort:
            links = [link for link in links if not _over(request, link, bound)]
    return links


def solve(
    topology: Topology, request: PathRequest, budget: Budget
) -> Work[tuple[Link, ...] | None]:
    """The best path for a request, or None."""
    links = usable_links(topology, request)
    source = topology.directory.router(request.source)
    targets = topology.routers_at(Prefix(request.to, request.prefix_length))

    def among(links: Sequence[Link], weights: Sequence[int]) -> Work[Found | None]:
        graph = Graph([(link.source, link.target) for link in links], source, targets)
        costs = [
            (weight * _DIGIT + link.te_metric) * _DIGIT + 1
            for weight, link in zip(weights, links, strict=True)
        ]
        return cheapest(graph, costs, _limits(request, links), budget)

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


def _over(request: PathRequest, link: Link, bound: Bound) -> bool:
    value = request.value(link, bound.metric)
    return value is None or value > bound.limit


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
            limits.append(Limit([_over(request, link, bound) for link in links], 0, soft))
    return limits
