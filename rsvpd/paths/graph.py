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
from itertools import chain
from operator import le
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
    """Any source and targets may be asked of one. Its nodes are numbered, to index lists."""

    def __init__(self, ends: Sequence[tuple[int, int]]) -> None:
        self.nodes = {name: node for node, name in enumerate(sorted(set(chain(*ends))))}
        self.heads = [self.nodes[head] for _, head in ends]
        self.leaving: list[list[tuple[int, int]]] = [[] for _ in self.nodes]
        self.entering: list[list[tuple[int, int]]] = [[] for _ in self.nodes]
        for edge, head in enumerate(self.heads):
            tail = self.nodes[ends[edge][0]]
            self.leaving[tail].append((edge, head))
            self.entering[head].append((edge, tail))

    def tree(
        self,
        targets: Set[int],
        weights: Sequence[float],
        beyond: float = math.inf,
        source: int = -1,
    ) -> Work[tuple[list[Any], list[int | None]]]:
        """Each node's distance to the nearest target, and its first edge on the way.

        No distance is more than `beyond`. Once it has `source`, the distances of nodes that are
        further off may be too long.
        """
        entering, steps = self.entering, 0
        distance = [beyond] * len(entering)
        first: list[int | None] = [None] * len(entering)
        queue: list[tuple[float, int]] = [(0, target) for target in sorted(targets)]
        for target in targets:
            distance[target] = 0
        while queue:
            reached, node = heappop(queue)
            if node == source:
                break
            if reached > distance[node]:
                continue
            for edge, tail in entering[node]:
                through = reached + weights[edge]
                if through < distance[tail]:
                    distance[tail] = through
                    first[tail] = edge
                    heappush(queue, (through, tail))
            steps += 4
            if steps > _SLICE:
                steps = 0
                yield
        return distance, first

    def walk(self, node: int, first: Sequence[int | None]) -> Edges:
        edges = []
        while (edge := first[node]) is not None:
            edges.append(edge)
            node = self.heads[edge]
        return tuple(edges)


def cheapest(
    graph: Graph,
    source: int,
    targets: Set[int],
    costs: Sequence[int],
    limits: Sequence[Limit],
    budget: Budget,
) -> Work[Found | None]:
    """The path with least excess, then least cost, within the hard limits. Costs are positive."""
    if source not in graph.nodes:
        return _judge((), costs, limits) if source in targets else None
    source, targets = graph.nodes[source], {graph.nodes[it] for it in targets if it in graph.nodes}
    to_go, first = yield from graph.tree(targets, costs, source=source)
    if to_go[source] == math.inf:
        return None
    unconstrained, least_cost = _judge(graph.walk(source, first), costs, limits), to_go[source]
    if unconstrained and not unconstrained.excess:
        return unconstrained
    checks = []
    for limit in limits:
        floor, _ = yield from graph.tree(
            targets, limit.weights, math.inf if limit.soft else limit.most + 1
        )
        checks.append((limit.weights, floor, limit.most, limit.soft))

    # excess, estimate, serial, node, cost, use of each limit, trail of (edge, trail)
    queue: list[tuple[float, int, int, int, int, list[int], Any]]
    queue = [(0.0, 0, 0, source, 0, [0] * len(limits), None)]
    settled: dict[int, list[tuple[int, list[int]]]] = defaultdict(list)
    serial = 0
    pause = budget.steps - _SLICE
    while queue:
        excess, _, _, node, cost, used, trail = heappop(queue)
        if node in targets:
            return Found(excess, cost, _unwind(trail))
        earlier, leaving = settled[node], graph.leaving[node]
        budget.steps -= len(earlier) + 1
        if earlier and any(
            other <= cost and all(map(le, use, used)) for other, use in reversed(earlier)
        ):
            continue
        earlier.append((cost, used))
        for edge, head in leaving:
            least, now_used = 0.0, used.copy()
            for index, (weights, floor, most, soft) in enumerate(checks):
                now_used[index] += weights[edge]
                if (over := now_used[index] + floor[head] - most) > 0:
                    if not soft or over == math.inf:
                        break
                    least += over / max(most, 1)
            else:
                serial += 1
                now_cost = cost + costs[edge]
                estimate = now_cost + min(to_go[head], least_cost)
                heappush(queue, (least, estimate, serial, head, now_cost, now_used, (edge, trail)))
        budget.steps -= 4 * len(leaving)
        if budget.steps < pause or budget.steps < 0:
            if budget.steps < 0 and queue:
                budget.exhausted = True
                return (yield from _approximate(graph, source, targets, costs, limits, least_cost))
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
    graph: Graph,
    source: int,
    targets: Set[int],
    costs: Sequence[int],
    limits: Sequence[Limit],
    least_cost: int,
) -> Work[Found | None]:
    """The best of a few shortest paths: by each limit, and by mixes of the cost and all limits."""
    candidates = []
    for limit in limits:
        _, first = yield from graph.tree(targets, limit.weights, source=source)
        candidates.append(_judge(graph.walk(source, first), costs, limits))
    strain = [
        sum(limit.weights[edge] / max(limit.most, 1) for limit in limits)
        for edge in range(len(costs))
    ]
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(_MIX_ROUNDS):
        mix = [
            share * s + (1 - share) * (c / least_cost) for s, c in zip(strain, costs, strict=True)
        ]
        _, first = yield from graph.tree(targets, mix, source=source)
        found = _judge(graph.walk(source, first), costs, limits)
        candidates.append(found)
        low, high = (low, share) if found and not found.excess else (share, high)
        share = (low + high) / 2
    return min(filter(None, candidates), default=None)
