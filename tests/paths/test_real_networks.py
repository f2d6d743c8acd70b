"""topohub's networks, with networkx and HiGHS as oracles."""

import json
from random import Random

import highspy
import networkx
import pytest
import topohub
from msgspec.structs import replace

from rsvpd.config.topologies import load_network
from rsvpd.metrics import Bound, Metric
from rsvpd.paths.request import FoundPath, PathRequest
from rsvpd.paths.search import find_path
from rsvpd.paths.topology import Link, Topology

NETWORKS = ["sndlib/germany50", "topozoo/TataNld", "topozoo/Geant2012"]


def load(name, folder):
    graph = topohub.get(name)
    (folder / "graph.json").write_text(json.dumps(graph))
    network = load_network(folder / "graph.json")
    ids = dict(
        zip((node["id"] for node in graph["nodes"]), network.router_ids.values(), strict=True)
    )
    return networkx.node_link_graph(graph, edges="edges"), network.topology(), ids


@pytest.mark.parametrize("name", NETWORKS)
def test_the_fastest_path_is_networkxs_shortest_by_distance(name, tmp_path):
    graph, topology, ids = load(name, tmp_path)
    random = Random(name)
    for _ in range(40):
        source, target = random.sample(list(graph), 2)
        found = find_path(topology, PathRequest(ids[source], ids[target], (Metric.LATENCY,)))
        expected = networkx.shortest_path_length(
            graph, source, target, lambda a, b, edge: round(edge["dist"] * 5)
        )
        assert sum(link.latency for link in found.links) == expected


def optimum(topology, request, limits):
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 0)
    used = {link: model.addBinary() for link in topology.links.values()}
    for router in topology.routers:
        flow = model.qsum(
            x if link.source == router else -x
            for link, x in used.items()
            if router in (link.source, link.target)
        )
        model.addConstr(flow == (router == request.source) - (router == request.to))
    for field, limit in limits.items():
        model.addConstr(model.qsum(getattr(link, field) * x for link, x in used.items()) <= limit)
    model.minimize(model.qsum(link.te_metric * x for link, x in used.items()))
    solved = model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return round(model.getObjectiveValue()) if solved else None


@pytest.mark.parametrize("name", NETWORKS)
def test_the_cheapest_path_within_two_bounds_is_that_of_highs(name, tmp_path):
    _, real, _ = load(name, tmp_path)
    random = Random(name)
    topology = Topology(
        replace(it, te_metric=random.randint(1, 100), jitter=random.randint(1, 50))
        for it in real.links.values()
    )
    binding = 0
    for _ in range(15):
        free = PathRequest(*random.sample(sorted(topology.routers), 2))
        fastest = find_path(topology, replace(free, objectives=(Metric.LATENCY,))).links
        limits = {
            "latency": int(1.2 * sum(it.latency for it in fastest)),
            "jitter": int(0.97 * sum(it.jitter for it in fastest)),
        }
        found = find_path(
            topology, replace(free, bounds=tuple(Bound(Metric(k), v) for k, v in limits.items()))
        )
        cost = sum(link.te_metric for link in found.links) if isinstance(found, FoundPath) else None
        assert found.exact and cost == optimum(topology, free, limits)
        binding += cost != sum(link.te_metric for link in find_path(topology, free).links)
    assert binding


def test_out_of_budget_the_answer_keeps_the_bounds_and_is_marked_inexact():
    random, links = Random(1), []
    for here in range(1, 101):
        for there in [here + 10] * (here <= 90) + [here + 1] * bool(here % 10):
            cost = random.randint(1, 1000)
            links.append(
                Link(
                    here,
                    there,
                    1000 + 2 * len(links),
                    1001 + 2 * len(links),
                    cost,
                    latency=1001 - cost,
                )
            )
    request = PathRequest(1, 100, bounds=(Bound(Metric.LATENCY, 9_000),))
    rough, exact = (find_path(Topology(links), request, budget) for budget in (200, 10**8))
    assert (rough.exact, exact.exact) == (False, True)
    assert sum(link.latency for link in rough.links) <= 9_000
    assert request.total(rough.links, Metric.TE) >= request.total(exact.links, Metric.TE)
