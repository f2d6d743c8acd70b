"""The bounded search, beside cspy for speed and HiGHS for the optimum."""

import time
from random import Random
from statistics import median

import networkx
import numpy
from cspy import BiDirectional

from rsvpd.config.network import NetworkFile
from rsvpd.metrics import Bound, Metric
from rsvpd.paths.request import PathRequest
from rsvpd.paths.search import find_path
from tests.benchmarks.load import backbone
from tests.paths.test_real_networks import optimum


def synthetic(count=4000):
    dice, graph = Random(1), networkx.connected_watts_strogatz_graph(count, 4, 0.05, seed=1)
    values = lambda: {"latency": f"{dice.randint(100, 5000)}us", "te-metric": dice.randint(1, 100)}  # noqa: E731
    return {f"r{n}": {} for n in graph}, [
        {"ends": [f"r{a}", f"r{b}"]} | values() for a, b in graph.edges
    ]


def by_cspy(topology, request):
    """The graph is built for each request, since cspy names its ends Source and Sink; only the rest is timed."""
    graph, names = networkx.DiGraph(n_res=2), {request.source: "Source", request.to: "Sink"}
    for it in topology.links.values():
        if it.target != request.source and it.source != request.to:
            graph.add_edge(
                names.get(it.source, it.source),
                names.get(it.target, it.target),
                weight=it.te_metric,
                res_cost=numpy.array([1, it.latency]),
            )
    began = time.process_time()
    BiDirectional(graph, [len(graph), request.bounds[0].limit], [0, 0], elementary=False).run()
    return time.process_time() - began


def search(folder):
    for name in "sndlib/germany50", "topozoo/TataNld", "caida/2024-08/7018", None:
        routers, links = backbone(name) if name else synthetic()
        topology, dice = NetworkFile({"routers": routers, "links": links}).topology(), Random(2)
        ours, theirs, agreed = [], [], 0
        while len(ours) < 15:
            ends = dice.sample(sorted(topology.routers), 2)
            extremes = [
                sum(it.latency for it in find_path(topology, PathRequest(*ends, (metric,))).links)
                for metric in (Metric.LATENCY, Metric.TE)
            ]
            if extremes[0] == extremes[1]:
                continue
            request = PathRequest(*ends, bounds=(Bound(Metric.LATENCY, sum(extremes) // 2),))
            began = time.process_time()
            found = find_path(topology, request)
            ours.append(time.process_time() - began)
            theirs.append(by_cspy(topology, request))
            if len(ours) <= 3:
                agreed += sum(it.te_metric for it in found.links) == optimum(
                    topology, request, {"latency": request.bounds[0].limit}
                )
        ratio = median(theirs) / median(ours)
        yield f"{len(routers)} routers: {median(ours) * 1000:.2f} ms, {ratio:.0f} times faster; aim 20, {'met' if ratio >= 20 else 'MISSED'}; HiGHS agrees on {agreed} of 3"
