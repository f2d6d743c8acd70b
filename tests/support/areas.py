"""Random networks of three areas, and their best paths by networkx, which sees all of them."""

from itertools import pairwise
from random import Random

import networkx

from tests.support.networks import Network, link


class Areas:
    """h0 and the other h's are in area 1, the c's in area 0, and the t's in area 2.

    The x's are the borders between the first two, and the y's between the last two.
    """

    def __init__(self, seed, borders=3, across_ms=100, **routers):
        dice = self.dice = Random(seed)
        h, c, t = ([f"{it}{n}" for n in range(4)] for it in "hct")
        x, y = ([f"{it}{n}" for n in range(borders)] for it in "xy")
        self.graph, scale = networkx.Graph(), across_ms * 1000 / 5.5
        for area, inner, edge in (1, h, x), (0, c, x + y), (2, t, y):
            pairs = [*pairwise(inner), (inner[0], inner[2]), (inner[1], inner[3])]
            behind = inner if area == 0 else inner[1:]  # h0 and t0 lie deep in their areas
            pairs += [(it, far) for it in edge for far in dice.sample(behind, 2)]
            for pair in pairs:
                values = {
                    "latency": int(scale * dice.uniform(0.3, 2.2)),
                    "te": dice.randint(5, 100),
                }
                self.graph.add_edge(*pair, area=area, keys={}, **values)
        self.seed, self.routers = seed, routers

    def start(self):
        links = [
            link(f"{a}-{b}", f"{it['latency']}us", it["te"], area=it["area"], **it["keys"])
            for a, b, it in self.graph.edges(data=True)
        ]
        self.net = Network(*links, seed=self.seed, **self.routers)
        self.net.run(1)
        return self.net

    def best(self, metric, graph=None):
        return networkx.shortest_path(graph or self.graph, "h0", "t0", weight=metric)

    def total(self, way, metric):
        return sum(self.graph.edges[it][metric] for it in pairwise(way))

    def cheapest_within(self, latency):
        ways = networkx.shortest_simple_paths(self.graph, "h0", "t0", weight="te")
        return next(it for it in ways if self.total(it, "latency") <= latency)

    def way(self, address="203.0.113.1"):
        passed = self.net.follow("h0", address)
        return passed and ["h0", *passed]

    def slow(self, a, b, latency):
        self.graph.edges[a, b]["latency"] = latency
        self.net.set_link(a, b, latency=f"{latency}us")
