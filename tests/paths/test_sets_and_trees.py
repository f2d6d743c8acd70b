"""Several paths at once, against trying every combination."""

from collections import Counter
from itertools import combinations, product
from random import Random

import networkx
import pytest
from msgspec.structs import replace

from rsvpd.config.network import NetworkFile
from rsvpd.metrics import Bound, Metric
from rsvpd.paths.graph import finish
from rsvpd.paths.questions import answer
from rsvpd.paths.request import Diversity, NoPath, PathRequest, Question
from rsvpd.paths.topology import Topology
from rsvpd.route import Exclusion, Hop
from tests.support.graphs import feasible_paths, random_topology, worth
from tests.support.networks import lab, link

LINK, NODE, SRLG = Diversity.LINK, Diversity.NODE, Diversity.SRLG


def ask(topology, *requests, steps=10**7, **shape):
    return finish(answer(topology, Question(requests, **shape), steps))


def two_way(random, routers=6, cables=12):
    """Each cable has two directions, whose values differ."""
    there = list(random_topology(random, routers, cables, unknown=0).links.values())
    values = random_topology(random, routers, cables, unknown=0).links.values()
    back = [
        replace(v, source=k.target, target=k.source, local=k.remote, remote=k.local, srlgs=k.srlgs)
        for k, v in zip(there, values, strict=True)
    ]
    return Topology(there + back)


def compatible(paths, requests, diversity):
    for one, other in combinations(paths, 2):
        if diversity & (LINK | NODE) and {frozenset(k.id) for k in one} & {
            frozenset(k.id) for k in other
        }:
            return False
        if NODE in diversity and {k.target for k in one[:-1]} & {k.target for k in other[:-1]}:
            return False
        if SRLG in diversity and {g for k in one for g in k.srlgs} & {
            g for k in other for g in k.srlgs
        }:
            return False
    load = Counter()
    for path, request in zip(paths, requests, strict=True):
        load.update(dict.fromkeys(path, request.bandwidth))
    return all(total <= k.unreserved[7] for k, total in load.items())


def cheapest_set(topology, requests, diversity):
    sets = product(*(feasible_paths(topology, request) for request in requests))
    return min(
        (cost(paths, requests) for paths in sets if compatible(paths, requests, diversity)),
        default=None,
    )


def cost(paths, requests):
    return sum(worth(path, it.objectives[0], it) for path, it in zip(paths, requests, strict=True))


@pytest.mark.parametrize(
    "diversity", [Diversity(0), LINK, NODE, SRLG, LINK | SRLG, NODE | SRLG], ids=str
)
@pytest.mark.parametrize("kind", ["plain", "bounded", "differing"])
def test_a_set_is_the_cheapest_that_there_is(diversity, kind):
    random, outcomes = Random(f"{diversity}{kind}"), Counter()
    for _ in range(60):
        topology = two_way(random, cables=10)
        requests = [
            PathRequest(1, 2, bandwidth=70, bounds=(Bound(Metric.LATENCY, 45),) * (kind != "plain"))
        ] * random.choice((2, 2, 3))
        if kind == "differing":
            requests[0] = PathRequest(1, 2, (Metric.IGP,), bandwidth=110)
        found, best = (
            ask(topology, *requests, diversity=diversity),
            cheapest_set(topology, requests, diversity),
        )
        outcomes[best is None] += 1
        assert isinstance(found, NoPath) == (best is None)
        if best is not None:
            paths = [it.links for it in found]
            assert (
                found[0].exact
                and compatible(paths, requests, diversity)
                and cost(paths, requests) == best
            )
        elif widths := {
            it.index: it.nearest
            for it in found.faults
            if it.constraint == "bandwidth" and found.found
        }:
            narrowed = [
                replace(it, bandwidth=widths.get(i, it.bandwidth)) for i, it in enumerate(requests)
            ]
            assert cheapest_set(topology, narrowed, diversity) is not None
    assert min(outcomes[True], outcomes[False]) > 5


TRAP = NetworkFile(
    lab(
        link("a-b", te=1),
        link("b-c", te=1),
        link("c-d", te=1),
        link("a-c", te=5),
        link("b-d", te=5),
    )
)
A_TO_D = PathRequest(TRAP.router_ids["a"], TRAP.router_ids["d"])


def names(path):
    return "".join(TRAP.directory.name(k.target) for k in path.links)


@pytest.mark.parametrize("bounds", [(), (Bound(Metric.HOPS, 3),)])
@pytest.mark.parametrize("diversity", [LINK, NODE])
def test_the_shortest_path_is_no_trap(diversity, bounds):
    request = replace(A_TO_D, bounds=bounds)
    assert [names(it) for it in ask(TRAP.topology(), request)] == ["bcd"]
    assert sorted(map(names, ask(TRAP.topology(), request, request, diversity=diversity))) == [
        "bd",
        "cd",
    ]


def test_too_many_says_how_many_there_are():
    assert (
        ask(TRAP.topology(), *[A_TO_D] * 3, diversity=NODE).reason
        == "no 3 node-diverse paths from a to d: at most 2 paths"
    )


def test_out_of_budget_a_set_says_so():
    random, inexact = Random(1), 0
    for _ in range(30):
        requests = [PathRequest(1, 2), PathRequest(1, 2, (Metric.IGP,))]
        found = ask(two_way(random), *requests, diversity=LINK | SRLG, steps=1)
        inexact += not (found if isinstance(found, NoPath) else found[0]).exact
        assert isinstance(found, NoPath) or compatible(
            [it.links for it in found], requests, LINK | SRLG
        )
    assert inexact > 5


def test_every_path_comes_once_and_in_order():
    random = Random(2)
    for _ in range(40):
        topology, request = two_way(random), PathRequest(1, 2, bounds=(Bound(Metric.LATENCY, 60),))
        found, paths = (
            ask(topology, request, diversity=Diversity.DISTINCT, every=999),
            feasible_paths(topology, request),
        )
        found = [] if isinstance(found, NoPath) else [it.links for it in found]
        assert Counter(found) == Counter(paths) and found == sorted(
            found, key=lambda it: cost([it], [request])
        )


def test_a_tree_gives_its_worst_leaf_the_least_that_any_tree_can():
    random, trees = Random(3), 0
    for _ in range(150):
        topology = two_way(random, cables=9)
        leaves = [
            PathRequest(1, leaf, (Metric.LATENCY,), (Bound(Metric.JITTER, 11),))
            for leaf in (2, 3, 4)
        ]

        def worst(paths):
            links = {k for path in paths for k in path}
            is_tree = len({k.target for k in links}) == len(links)
            return max(sum(k.latency for k in path) for path in paths) if is_tree else None

        options = [
            it
            for paths in product(*(feasible_paths(topology, it) for it in leaves))
            if (it := worst(paths)) is not None
        ]
        found = ask(topology, *leaves, tree=True)
        assert min(options, default=None) == (
            None if isinstance(found, NoPath) else worst([it.links for it in found])
        )
        trees += bool(options)
    assert trees > 30


def test_hops_are_passed_in_order_with_no_loop_and_within_the_bounds():
    random, found_some = Random(4), 0
    for _ in range(200):
        topology, free = (
            two_way(random, 7, 13),
            PathRequest(1, 2, bounds=(Bound(Metric.LATENCY, 80),)),
        )
        paths = [
            it
            for it in feasible_paths(topology, free)
            if [k.target for k in it if k.target in (3, 4)] == [3, 4]
        ]
        found = ask(topology, replace(free, via=(Hop(3, True), Hop(4, True))))
        assert isinstance(found, NoPath) == (not paths)
        if paths:
            found_some += 1
            assert found[0].links in paths and cost([found[0].links], [free]) == min(
                cost([it], [free]) for it in paths
            )
    assert found_some > 50


def test_protection_keeps_off_bridges_and_a_way_back_must_keep_the_bounds():
    random, blamed = Random(5), Counter()
    for _ in range(200):
        topology, free = (
            two_way(random, 7, 8),
            PathRequest(1, 2, bounds=(Bound(Metric.LATENCY, 50),), bandwidth=60),
        )
        graph = networkx.MultiGraph(
            (k.source, k.target) for k in topology.links.values() if k.local < k.remote
        )
        bridges = set(map(frozenset, networkx.bridges(graph)))
        back = {
            tuple(k.id[::-1] for k in reversed(it))
            for it in feasible_paths(topology, replace(free, source=2, to=1))
        }
        serves = {
            "protected": lambda path, bridges=bridges: (
                not any({k.source, k.target} in bridges for k in path)
            ),
            "bidirectional": lambda path, back=back: tuple(k.id for k in path) in back,
        }
        for key, serve in serves.items():
            paths, found = (
                list(filter(serve, feasible_paths(topology, free))),
                ask(topology, replace(free, **{key: True})),
            )
            assert found[0].links in paths if paths else isinstance(found, NoPath)
            blamed[key] += not paths and bool(feasible_paths(topology, free))
    assert min(blamed.values()) > 10


def test_a_desired_exclusion_gives_way_only_if_it_must():
    b, c = (Exclusion("node", Hop(TRAP.router_ids[it]).prefix, desired=True) for it in "bc")
    assert names(*ask(TRAP.topology(), replace(A_TO_D, exclude=(b,)))) == "cd"
    assert (
        names(*ask(TRAP.topology(), replace(A_TO_D, exclude=(b, replace(c, desired=False)))))
        == "bd"
    )


@pytest.mark.parametrize(
    ("most", "least", "shares"),
    [(2, 100, [700, 300]), (2, 400, [600, 400]), (2, 450, None), (1, 0, None)],
)
def test_a_bandwidth_is_split_over_paths(most, least, shares):
    network = NetworkFile(
        lab(
            link("a-d", bandwidth="700bps"),
            link("a-b", bandwidth="400bps"),
            link("b-c"),
            link("c-d"),
        )
    )
    found = ask(network.topology(), replace(A_TO_D, bandwidth=1000), split=(most, least))
    assert shares == (None if isinstance(found, NoPath) else [it.bandwidth for it in found])
