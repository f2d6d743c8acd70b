"""The cheapest set of disjoint paths, as a minimum-cost flow (Suurballe, 1974).

Each new path may undo part of the earlier ones, so no trap topology can hide a set that exists.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from heapq import heappop, heappush

from rsvpd.paths.graph import Edges, Work


def disjoint_paths(
    ends: Sequence[tuple[int, int]],
    costs: Sequence[int],
    source: int,
    target: int,
    count: int,
    *,
    by_node: bool,
) -> Work[list[Edges]]:
    """As many as there are, up to `count`. Costs are positive."""
    # A router is a way in (even) and a way out (odd), with room between them for one path or all.
    arcs = [(2 * tail + 1, 2 * head, cost) for (tail, head), cost in zip(ends, costs, strict=True)]
    room = [1] * len(arcs)
    for router in sorted({end for pair in ends for end in pair}):
        arcs.append((2 * router, 2 * router + 1, 0))
        room.append(1 if by_node else count)
    moves: dict[int, list[tuple[int, int, int]]] = defaultdict(list)  # arc, direction, far node
    for arc, (tail, head, _) in enumerate(arcs):
        moves[tail].append((arc, 1, head))
        moves[head].append((arc, -1, tail))
    flow = [0] * len(arcs)
    potential: dict[int, int] = defaultdict(int)  # keeps the cost of undoing from being negative
    start, goal, found = 2 * source + 1, 2 * target, 0

    while found < count:
        yield
        distance, came, queue = {start: 0}, {}, [(0, start)]
        while queue:
            reached, node = heappop(queue)
            for arc, direction, far in moves[node] if reached == distance[node] else ():
                through = reached + direction * arcs[arc][2] + potential[node] - potential[far]
                fits = 0 <= flow[arc] + direction <= room[arc]
                if fits and through < distance.get(far, math.inf):
                    distance[far], came[far] = through, (arc, direction, node)
                    heappush(queue, (through, far))
        if goal not in distance:
            break
        for node, reached in distance.items():
            potential[node] += reached
        node, found = goal, found + 1
        while node != start:
            arc, direction, node = came[node]
            flow[arc] += direction

    used, paths = {edge for edge in range(len(ends)) if flow[edge]}, []
    for _ in range(found):  # where two cross at a router, the first takes the better of each part
        paths.append(_cheapest(ends, costs, used, source, target))
        used -= set(paths[-1])
    return paths


def _cheapest(
    ends: Sequence[tuple[int, int]], costs: Sequence[int], edges: set[int], source: int, target: int
) -> Edges:
    leaving = defaultdict(list)
    for edge in sorted(edges):
        leaving[ends[edge][0]].append(edge)
    queue: list[tuple[int, int, Edges]] = [(0, source, ())]
    while (reached := heappop(queue))[1] != target:
        cost, router, path = reached
        for edge in leaving.pop(router, ()):
            heappush(queue, (cost + costs[edge], ends[edge][1], (*path, edge)))
    return reached[2]
