"""The algorithms: cheapest path under several limits at once, on plain numbers.

The search is A* over labels. A label is a partial path with its cost and its use of each limit.
Reverse shortest-path trees give a lower bound on what remains of each, which orders the labels
and prunes those that cannot finish. A label no better in any respect than an earlier one at its
router is dropped. That is exact, but the problem is NP-hard, so the work is budgeted.

Everything is a generator that yields now and then, so that a daemon can give its loop back.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Sequence, Set
from heapq import heappop, heappush
from operator import add, le
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")
Work: TypeAlias = Generator[None, None, T]
Edges: TypeAlias = tuple[int, ...]

_SLICE = 4000  # steps between yields: a millisecond or two
_MIX_ROUNDS = 12


def finish(work: Work[T]) -> T:
    """Do the work at one go."""
    while True:
        try:
            next(work)
        except StopIteration as done:
            result: T = done.value
            return result


class Budget:
    """Steps that the searches for one answer may take between them."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.exhausted = False


class Limit(NamedTuple):
    weights: Sequence[int]  # by edge
    most: int
    soft: bool = False  # may be exceeded, by as little as possible


class Found(NamedTuple):
    excess: float  # over the soft limits, each relative to its size, summed
    cost: int
    edges: Edges


class Graph:
    def __init__(self, ends: Sequence[tuple[int, int]], source: int, targets: Set[int]) -> None:
        self.ends, self.source, self.targets = ends, source, targets
        self.leaving: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.entering: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for edge, (tail, head) in enumerate(ends):
            self.leaving[tail].append((edge, head))
            self.entering[head].append((edge, tail))

    def tree(self, weights: Sequence[float]) -> Work[tuple[dict[int, Any], dict[int, int]]]:
        """Each node's distance to the nearest target, and its first edge on the way."""
        distance: dict[int, float] = dict.fromkeys(self.targets, 0)
        first: dict[int, int] = {}
        queue: list[tuple[float, int]] = [(0, target) for target in sorted(self.targets)]
        steps = 0
        while queue:
            reached, node = heappop(queue)
            if reached > distance[node]:
                continue
            for edge, tail in self.entering[node]:
                through = reached + weights[edge]
                if through < distance.get(tail, math.inf):
                    distance[tail], first[tail] = through, edge
                    heappush(queue, (through, tail))
            steps += len(self.entering[node])
            if steps > _SLICE:
                steps = 0
                yield
        return distance, first

    def walk(self, first: dict[int, int]) -> Edges:
        edges, node = [], self.source
        while node not in self.targets:
            edges.append(first[node])
            node = self.ends[edges[-1]][1]
        return tuple(edges)


def cheapest(
    graph: Graph, costs: Sequence[int], limits: Sequence[Limit], budget: Budget
) -> Work[Found | None]:
    """The path with least excess, then least cost, within the hard limits. Costs are positive."""
    to_go, first = yield from graph.tree(costs)
    if graph.source not in to_go:
        return None
    unconstrained = _judge(graph.walk(first), costs, limits)
    if unconstrained and not unconstrained.excess:
        return unconstrained
    floors = []
    for limit in limits:
        floors.append((yield from graph.tree(limit.weights))[0])

    # excess, estimate, serial, node, cost, use of each limit, trail of (edge, trail)
    queue: list[tuple[float, int, int, int, int, tuple[int, ...], Any]]
    queue = [(0.0, 0, 0, graph.source, 0, (0,) * len(limits), None)]
    settled: dict[int, list[tuple[int, tuple[int, ...]]]] = defaultdict(list)
    serial = 0
    pause = budget.steps - _SLICE
    while queue:
        excess, _, _, node, cost, used, trail = heappop(queue)
        if node in graph.targets:
            return Found(excess, cost, _unwind(trail))
        budget.steps -= len(settled[node]) + 1
        if any(other <= cost and all(map(le, use, used)) for other, use in settled[node]):
            continue
        settled[node].append((cost, used))
        for edge, head in graph.leaving[node]:
            if head not in to_go:
                continue
            now_used = tuple(map(add, used, (limit.weights[edge] for limit in limits)))
            least = _excess(
                [u + floor[head] for u, floor in zip(now_used, floors, strict=True)], limits
            )
            if least is not None:
                serial += 1
                now_cost = cost + costs[edge]
                estimate = now_cost + to_go[head]
                heappush(queue, (least, estimate, serial, head, now_cost, now_used, (edge, trail)))
        budget.steps -= 4 * len(graph.leaving[node])
        if budget.steps < 0 and queue:
            budget.exhausted = True
            return (yield from _approximate(graph, costs, limits, to_go[graph.source]))
        if budget.steps < pause:
            pause = budget.steps - _SLICE
            yield
    return None


def _unwind(trail: Any) -> Edges:
    edges = []
    while trail:
        edge, trail = trail
        edges.append(edge)
    return tuple(reversed(edges))


def _excess(totals: Sequence[int], limits: Sequence[Limit]) -> float | None:
    """None if a hard limit is broken."""
    excess = 0.0
    for total, limit in zip(totals, limits, strict=True):
        if total > limit.most:
            if not limit.soft:
                return None
            excess += (total - limit.most) / max(limit.most, 1)
    return excess


def _judge(edges: Edges, costs: Sequence[int], limits: Sequence[Limit]) -> Found | None:
    excess = _excess([sum(limit.weights[edge] for edge in edges) for limit in limits], limits)
    return None if excess is None else Found(excess, sum(costs[edge] for edge in edges), edges)


def _approximate(
    graph: Graph, costs: Sequence[int], limits: Sequence[Limit], least_cost: int
) -> Work[Found | None]:
    """The best of a few shortest paths: by each limit, and by mixes of the cost and all limits."""
    candidates = []
    for limit in limits:
        _, first = yield from graph.tree(limit.weights)
        candidates.append(_judge(graph.walk(first), costs, limits))
    strain = [
        sum(limit.weights[edge] / max(limit.most, 1) for limit in limits)
        for edge in range(len(costs))
    ]
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(_MIX_ROUNDS):
        mix = [
            share * s + (1 - share) * (c / least_cost) for s, c in zip(strain, costs, strict=True)
        ]
        _, first = yield from graph.tree(mix)
        found = _judge(graph.walk(first), costs, limits)
        candidates.append(found)
        low, high = (low, share) if found and not found.excess else (share, high)
        share = (low + high) / 2
    return min(filter(None, candidates), default=None)
