"""A path that must pass given hops in order.

The network is copied once for each stage, and a hop leads from one copy to the next, so that
objectives and bounds hold over the whole. If the best path passes a router in two stages, each is
barred from it in turn.
"""

from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import TypeAlias

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import Link, Topology

Best: TypeAlias = Callable[[Sequence[Link], Address, set[Address]], Work[tuple[Link, ...] | None]]

_STAGE = 1 << 140  # above every address


def through_stages(
    topology: Topology, request: PathRequest, links: Sequence[Link], best: Best, budget: Budget
) -> Work[tuple[Link, ...] | None]:
    source = topology.directory.router(request.source)
    staged, last = _stage(topology, request, links)
    ends = {router + last * _STAGE for router in topology.routers_at(request.stops[-1].prefix)}
    queue: list[tuple[object, int, frozenset[Address], tuple[Link, ...]]] = []
    serial = count()

    def consider(barred: frozenset[Address]) -> Work[None]:
        budget.steps -= 4 * len(staged)
        yield
        path = yield from best([link for link in staged if link.target not in barred], source, ends)
        if path is not None:
            heappush(queue, (request.rank(path), next(serial), barred, path))

    yield from consider(frozenset(source + stage * _STAGE for stage in range(last + 1)))
    while queue:
        _, _, barred, path = heappop(queue)
        visits: dict[Address, list[Address]] = {}
        for link in path:
            visits.setdefault(link.target % _STAGE, []).append(link.target)
        twice = next((copies for copies in visits.values() if len(copies) > 1), None)
        if twice is None:
            return tuple(topology.links[link.id] for link in path)
        if budget.steps < 0:  # from here on, one branch only
            budget.exhausted = True
            queue.clear()
        for copy in twice[:2]:
            yield from consider(barred | {copy})
    return None


def _stage(
    topology: Topology, request: PathRequest, links: Sequence[Link]
) -> tuple[list[Link], int]:
    """The copies of the links, and the number of the last stage."""
    far_ends = {link.remote for link in topology.links.values()} - topology.routers
    staged = []
    stage, before = 0, {topology.directory.router(request.source)}
    for hop in request.stops:
        routers = topology.routers_at(hop.prefix)
        if routers == before:  # it was named twice
            continue
        by_link = hop.address in far_ends and hop is not request.stops[-1]
        for link in links:
            here = link.source + stage * _STAGE
            if link.target in routers and (not by_link or link.remote == hop.address):
                staged.append(replace(link, source=here, target=link.target + (stage + 1) * _STAGE))
            elif hop.loose:
                staged.append(replace(link, source=here, target=link.target + stage * _STAGE))
        stage, before = stage + 1, routers
    return staged, stage
