"""Random topologies, and answers found by trying every path. Nothing here uses rsvpd's search."""

import math
from fractions import Fraction

from rsvpd.metrics import Metric
from rsvpd.paths.topology import Link, Topology


def random_topology(random, routers=7, links=20, unknown=0.05):
    """Directed, with parallel links and many ties. Routers are numbered from 1."""

    def maybe(value):
        return None if random.random() < unknown else value

    made = []
    for index in range(links):
        source, target = random.sample(range(1, routers + 1), 2)
        bandwidth = random.choice((100, 200, 400))
        taken = sorted(random.randint(0, bandwidth // 2) for _ in range(8))
        made.append(
            Link(
                *(source, target, 1000 + 2 * index, 1001 + 2 * index),
                te_metric=random.randint(0, 9),
                igp_metric=random.randint(1, 9),
                latency=maybe(random.randint(0, 30)),
                jitter=maybe(random.randint(1, 9)),
                loss=maybe(random.choice((0, 0.1, 0.5, 2.0))),
                utilization=maybe(random.randint(0, 100)),
                reserved_utilization=maybe(random.randint(0, 100)),
                bandwidth=bandwidth,
                unreserved=tuple(bandwidth - it for it in taken),
                groups=random.randrange(8),
                srlgs=tuple(random.sample(range(12), random.randint(0, 2))),
            )
        )
    return Topology(made)


def simple_paths(links, source, target, seen=()):
    if source == target:
        yield ()
        return
    for link in links:
        if link.source == source and link.target not in (*seen, source):
            for rest in simple_paths(links, link.target, target, (*seen, source)):
                yield (link, *rest)


def worth(path, metric, request):
    """Lower is better. None if a link lacks the metric."""
    field = {Metric.TE: "te_metric", Metric.IGP: "igp_metric"}.get(metric, metric.name.lower())
    if metric is Metric.HOPS:
        return len(path)
    if metric is Metric.RESIDUAL_BANDWIDTH:
        return -min(link.unreserved[request.priority] for link in path)
    if metric in (Metric.LOAD, Metric.PEAK_LOAD):
        added = request.bandwidth * (metric is Metric.PEAK_LOAD)
        return max(
            Fraction(link.bandwidth - link.unreserved[7] + added, link.bandwidth) for link in path
        )
    values = [getattr(link, field) for link in path]
    if None in values:
        return None
    if metric is Metric.LOSS:
        return 100 * (1 - math.prod(1 - Fraction(str(value)) / 100 for value in values))
    return max(values) if "utilization" in metric else sum(values)


def keeps(path, bound, request):
    value = worth(path, bound.metric, request)
    return value is not None and value <= Fraction(str(bound.limit))


def feasible_paths(topology, request):
    masks = request.affinities
    links = [
        link
        for link in topology.links.values()
        if link.unreserved[request.priority] >= request.bandwidth
        and not link.groups & masks.exclude_any
        and (not masks.include_any or link.groups & masks.include_any)
        and link.groups & masks.include_all == masks.include_all
        and link.target not in request.avoid_routers
        and link.id not in request.avoid_links
        and not any(it.what in link.srlgs for it in request.exclude)
    ]
    return [
        path
        for path in simple_paths(links, request.source, request.to)
        if all(worth(path, metric, request) is not None for metric in request.objectives)
        and all(keeps(path, bound, request) for bound in request.bounds if not bound.best_effort)
    ]
