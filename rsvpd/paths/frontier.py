"""Every path to a destination that could be the end of a best path from elsewhere.

A domain cannot know how much of each bound the domains before it will leave. So from each of its
borders it offers every path that no other beats in all the metrics that matter (RFC 5441 4.2).
"""

from collections import defaultdict
from collections.abc import Set
from heapq import heappop, heappush
from itertools import count
from operator import le

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.metrics import ADDITIVE, Metric
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.prune import usable_links
from rsvpd.paths.request import FoundPath, PathRequest
from rsvpd.paths.topology import Link, Topology


def frontier(
    topology: Topology, request: PathRequest, borders: Set[Address], budget: Budget
) -> Work[tuple[FoundPath, ...]]:
    bounded = (bound.metric for bound in request.bounds if bound.metric in ADDITIVE)
    metrics = list(dict.fromkeys((*request.objectives, *bounded)))
    hard = replace(request, bounds=tuple(it for it in request.bounds if not it.best_effort))
    entering = defaultdict(list)
    for link in usable_links(topology, request):
        entering[link.target].append(link)

    serial = count()
    ends = sorted(topology.routers_at(request.target))
    queue: list[tuple[list[float], float, int, Address, tuple[Link, ...]]]
    queue = [([], 0, next(serial), router, ()) for router in ends]
    settled: dict[Address, list[list[float]]] = defaultdict(list)
    paths = []
    while queue:
        values, _, _, router, path = heappop(queue)
        budget.steps -= len(settled[router]) + 20 * len(entering[router])
        beaten = any(all(map(le, other, values)) for other in settled[router])
        if settled[router] and budget.steps < 0 and not beaten:
            budget.exhausted = beaten = True
        if beaten:
            continue
        yield
        settled[router].append(values)
        if router in borders and path:
            paths.append(path)
        for link in entering[router]:
            longer = link, *path
            if not hard.unmet(longer):
                values = [request.cost(longer, metric) for metric in metrics]
                tie = request.cost(longer, Metric.TE)
                heappush(queue, (values, tie, next(serial), link.source, longer))
    return tuple(FoundPath(path, not budget.exhausted) for path in paths)
