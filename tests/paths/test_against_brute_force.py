from fractions import Fraction
from random import Random

import pytest
from msgspec.structs import replace

from rsvpd.metrics import Affinities, Bound, Metric
from rsvpd.paths.request import Cause, FoundPath, NoPath, PathRequest
from rsvpd.paths.search import find_path
from rsvpd.route import Exclusion
from tests.support.graphs import feasible_paths, random_topology, worth

LIMITS = {
    Metric.TE: 20,
    Metric.IGP: 20,
    Metric.HOPS: 4,
    Metric.LATENCY: 60,
    Metric.JITTER: 20,
    Metric.LOSS: 4,
    Metric.UTILIZATION: 100,
    Metric.RESERVED_UTILIZATION: 100,
}


def cases(name, objectives, count=150, **more):
    random = Random(name)
    for _ in range(count):
        topology = random_topology(random, links=26, **more)
        bounded = random.sample(list(LIMITS), random.randint(0, 3))
        yield (
            topology,
            PathRequest(
                1,
                2,
                objectives,
                bounds=tuple(
                    Bound(it, random.randint(LIMITS[it] // 3, LIMITS[it])) for it in bounded
                ),
                bandwidth=random.choice((0, 0, 60, 120)),
                priority=random.randrange(8),
                affinities=Affinities(*(random.choice((0, 0, 0, 0, 0, 0, 1, 6)) for _ in range(3))),
                avoid_routers=frozenset(random.sample(range(3, 8), random.randint(0, 1))),
                avoid_links=frozenset(random.sample(list(topology.links), 1)),
                exclude=tuple(
                    Exclusion("srlg", it) for it in random.sample(range(12), random.randint(0, 1))
                ),
            ),
        )


@pytest.mark.parametrize("objective", Metric)
def test_every_objective_under_any_bounds_with_ties_broken_by_te_then_hops(objective):
    found = 0
    for topology, request in cases(objective, (objective,)):
        paths, answer = feasible_paths(topology, request), find_path(topology, request)
        assert isinstance(answer, FoundPath) == bool(paths)
        if paths:
            found += 1
            ranks = {
                path: [worth(path, m, request) for m in (objective, Metric.TE, Metric.HOPS)]
                for path in paths
            }
            assert answer.exact and ranks[answer.links] == min(ranks.values())
    assert 30 < found < 140


def test_best_effort_takes_the_least_relative_excess():
    missed = 0
    for topology, request in cases("soft", (Metric.IGP,), 300, unknown=0):
        soft = Bound(Metric.LATENCY, 16, True), Bound(Metric.JITTER, 8, True)
        request = replace(request, bounds=request.bounds[:1] + soft)
        if paths := feasible_paths(topology, request):
            answer = find_path(topology, request)
            ranks = {
                path: (
                    sum(
                        Fraction(max(worth(path, b.metric, request) - b.limit, 0), b.limit)
                        for b in soft
                    ),
                    worth(path, Metric.IGP, request),
                )
                for path in paths
            }
            assert ranks[answer.links] == min(ranks.values())
            assert bool(answer.unmet) == bool(ranks[answer.links][0])
            missed += bool(answer.unmet)
    assert missed > 30


def test_objectives_together_are_each_scaled_by_their_spread():
    objectives, compromises = (Metric.LATENCY, Metric.IGP, Metric.JITTER), 0
    for topology, request in cases("together", objectives, 300):
        values = {
            path: [worth(path, m, request) for m in (*objectives, Metric.TE, Metric.HOPS)]
            for path in feasible_paths(topology, request)
        }
        owns = [sorted(values.values(), key=lambda it, i=i: (it[i], *it[3:]))[:2] for i in range(3)]
        tied = any(
            len(own) > 1 and (own[0][i], *own[0][3:]) == (own[1][i], *own[1][3:])
            for i, own in enumerate(owns)
        )
        if values and not tied:
            spreads = [
                max(own[0][i] for own in owns) - min(own[0][i] for own in owns) or 1
                for i in range(3)
            ]
            ranks = {path: (sum(map(Fraction, it, spreads)), it[0]) for path, it in values.items()}
            assert ranks[find_path(topology, request).links] == min(ranks.values())
            compromises += spreads != [1, 1, 1]
    assert compromises > 30


def test_the_nearest_value_works_and_none_nearer_does():
    suggestions = 0
    for topology, request in cases("nearest", (Metric.TE,), 600):
        answer = find_path(topology, request)
        if isinstance(answer, NoPath) and answer.cause is not Cause.UNKNOWN_ROUTER:
            assert (answer.cause is Cause.BOUNDS) == bool(
                feasible_paths(topology, replace(request, bounds=()))
            )
            for fault in (
                answer.faults
                if "nearest" not in answer.reason and "breaks" not in answer.reason
                else ()
            ):
                if fault.nearest is not None and fault.constraint != "affinities":
                    suggestions += 1
                    assert feasible_paths(topology, relaxed(request, fault, 0))
                    assert not feasible_paths(topology, relaxed(request, fault, 0.001))
    assert suggestions > 50


def relaxed(request, fault, short):
    if fault.constraint == "bandwidth":
        return replace(request, bandwidth=fault.nearest + short)
    others = (bound for bound in request.bounds if bound.metric != fault.constraint)
    return replace(
        request, bounds=(*others, Bound(Metric(fault.constraint), fault.nearest - short))
    )
