"""Paths that are found together: diverse sets, sets that share bandwidth, and trees.

Each request is solved alone. Where two paths clash, the search branches on who gives way, and
always goes on from the cheapest branch, so the first set with no clash is the best. When the
budget runs out it follows one branch to its end.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from heapq import heappop, heappush
from itertools import combinations, count
from typing import TypeAlias

from msgspec.structs import replace

from rsvpd.address import Address, Prefix
from rsvpd.metrics import ADDITIVE, Metric
from rsvpd.paths.flow import disjoint_paths
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.prune import usable_links
from rsvpd.paths.request import Diversity, PathRequest
from rsvpd.paths.solve import link_costs, solve
from rsvpd.paths.topology import Directory, Link, LinkId, Topology
from rsvpd.route import Hop

Path: TypeAlias = tuple[Link, ...]
Branch: TypeAlias = dict[int, Iterable[LinkId]]  # the links that each request is to keep off
Pairs: TypeAlias = Mapping[tuple[int, int], Diversity]
Clash: TypeAlias = Callable[[Sequence[Path]], list[Branch] | None]


def diverse(
    topology: Topology, requests: Sequence[PathRequest], diversity: Diversity, budget: Budget
) -> Work[list[Path] | None]:
    pairs = dict.fromkeys(combinations(range(len(requests)), 2), diversity)
    clash = partial(_first_clash, topology, requests, pairs)
    first = requests[0]
    alike = all(request == first for request in requests)
    if alike and diversity == Diversity.DISTINCT:
        best = yield from best_few(topology, first, len(requests), budget)
        return best if len(best) == len(requests) else None
    if alike and diversity & (Diversity.LINK | Diversity.NODE) and not first.via:
        relaxed = yield from _by_flow(topology, first, len(requests), Diversity.NODE in diversity)
        if len(relaxed) < len(requests):
            return None
        plain = len(first.objectives) == 1 and first.objectives[0] in ADDITIVE
        if plain and not (first.bidirectional or clash(relaxed) or any(map(first.unmet, relaxed))):
            return sorted(relaxed, key=first.rank)
    found = yield from _reconcile(topology, requests, clash, math.fsum, budget)
    # The peak load of a set is that of all its paths together (RFC 5541 4).
    while (
        found and first.bandwidth and all(it.objectives == (Metric.PEAK_LOAD,) for it in requests)
    ):
        cooler = partial(_as_loaded, requests, max(peak_loads(requests, found)), clash)
        if not (better := (yield from _reconcile(topology, requests, cooler, max, budget))):
            break
        found = better
    return sorted(found, key=first.rank) if found and alike else found


def apart(
    topology: Topology, requests: Sequence[PathRequest], pairs: Pairs, budget: Budget
) -> Work[list[Path] | None]:
    """The same where each two requests, by their indexes, have a diversity of their own or none."""
    clash = partial(_first_clash, topology, requests, pairs)
    return _reconcile(topology, requests, clash, math.fsum, budget)


def _first_clash(
    topology: Topology, requests: Sequence[PathRequest], pairs: Pairs, paths: Sequence[Path]
) -> list[Branch] | None:
    for (i, j), diversity in pairs.items():
        if shared := shared_by(topology, paths[i], paths[j], diversity):
            return [{index: links} for links in shared for index in (i, j)]
    return _overbooked(requests, paths)


def tree(
    topology: Topology, requests: Sequence[PathRequest], budget: Budget
) -> Work[list[Path] | None]:
    """A path to each leaf, with one way into each router. The worst leaf is as good as can be."""

    def clash(paths: Sequence[Path]) -> list[Branch] | None:
        ways: dict[Address, LinkId] = {}
        for link in (link for path in paths for link in path):
            if ways.setdefault(link.target, link.id) != link.id:
                others = _entering(topology, link.target) - {link.id}
                return [dict.fromkeys(range(len(paths)), links) for links in (others, [link.id])]
        return None

    return _reconcile(topology, requests, clash, max, budget)


def best_few(
    topology: Topology, request: PathRequest, most: int, budget: Budget
) -> Work[list[Path]]:
    """The best different paths, in order. Each one found splits what is left (Lawler, 1972)."""
    queue: list[tuple[object, int, Path, frozenset[LinkId], int]] = []
    serial = count()

    def consider(avoid: frozenset[LinkId], fixed: int) -> Work[None]:
        path = yield from _charged(topology, replace(request, avoid_links=avoid), budget)
        if path is not None:
            heappush(queue, (request.rank(path), next(serial), path, avoid, fixed))

    yield from consider(request.avoid_links, 0)
    paths: list[Path] = []
    while queue and len(paths) < most:
        _, _, path, avoid, fixed = heappop(queue)
        paths.append(path)
        budget.exhausted |= budget.steps < 0
        for index in range(fixed, len(path)) if len(paths) < most and budget.steps >= 0 else ():
            link = path[index]
            yield from consider(avoid | {link.id}, index)
            avoid |= {k.id for k in topology.links.values() if k.source == link.source} - {link.id}
    return paths


def _charged(topology: Topology, request: PathRequest, budget: Budget) -> Work[Path | None]:
    budget.steps -= 2 * len(topology.links) + 50
    yield
    return (yield from solve(topology, request, budget))


def _reconcile(
    topology: Topology,
    requests: Sequence[PathRequest],
    clash: Clash,
    gather: Callable[[Iterable[float]], float],
    budget: Budget,
) -> Work[list[Path] | None]:
    queue: list[tuple[object, int, list[PathRequest], list[Path]]] = []
    serial, seen = count(), set()

    def consider(asked: list[PathRequest], paths: list[Path], branch: Branch) -> Work[None]:
        asked, paths = list(asked), list(paths)
        for index, links in branch.items():
            asked[index] = replace(asked[index], avoid_links=asked[index].avoid_links.union(links))
        if (key := tuple(request.avoid_links for request in asked)) in seen:
            return
        seen.add(key)
        for index in branch:
            if not paths[index] or any(k.id in asked[index].avoid_links for k in paths[index]):
                path = yield from _charged(topology, asked[index], budget)
                if path is None:
                    return
                paths[index] = path
        excess, cost, *rest = zip(*map(PathRequest.rank, asked, paths), strict=True)
        rank = sum(excess), gather(cost), sum(cost), *map(sum, rest)
        heappush(queue, (rank, next(serial), asked, paths))

    everyone: Branch = dict.fromkeys(range(len(requests)), ())
    yield from consider(list(requests), [()] * len(requests), everyone)
    while queue:
        _, _, asked, paths = heappop(queue)
        branches = clash(paths)
        if branches is None:
            return paths
        if budget.steps < 0:
            budget.exhausted = True
            queue.clear()
        for branch in branches:
            yield from consider(asked, paths, branch)
    return None


def _entering(topology: Topology, router: Address) -> set[LinkId]:
    return {link.id for link in topology.links.values() if link.target == router}


def shared_by(
    topology: Topology, one: Path, other: Path, diversity: Diversity
) -> list[set[LinkId]]:
    """Sets of links. To end one clash, one of the paths must keep off one of the sets."""
    if diversity & ~Diversity.DISTINCT:
        for link in *one, *other:
            if link.adjacency and not link.beneath:  # it may ride on anything
                return [{link.id}]
        flat = [[it for link in path for it in link.beneath or [link]] for path in (one, other)]
        if shared := _first_shared(topology, flat[0], flat[1], diversity):
            return [topology.with_riders(shared)]
    if Diversity.DISTINCT in diversity and one == other:
        return [{link.id} for link in one]
    return []


def _first_shared(
    topology: Topology, one: Sequence[Link], other: Sequence[Link], diversity: Diversity
) -> set[LinkId]:
    links = [*topology.links.values(), *one, *other]
    if Diversity.NODE in diversity:
        ends = [{path[0].source, path[-1].target} for path in (one, other) if path]
        passed = [{end for k in path for end in (k.source, k.target)} for path in (one, other)]
        for router in sorted(passed[0] & passed[1]):
            if not all(router in pair for pair in ends):
                return {link.id for link in links if router in (link.source, link.target)}
    if Diversity.SRLG in diversity:
        groups = [{group for link in path for group in link.srlgs} for path in (one, other)]
        for group in sorted(groups[0] & groups[1]):
            return {link.id for link in links if group in link.srlgs}
    if diversity & (Diversity.LINK | Diversity.NODE):
        for cable in sorted({link.cable for link in one} & {link.cable for link in other}):
            return {cable, cable[::-1]}
    return set()


def _users(
    requests: Sequence[PathRequest], paths: Sequence[Path]
) -> dict[Link, dict[int, PathRequest]]:
    users: dict[Link, dict[int, PathRequest]] = {}
    for index, path in enumerate(paths):
        for link in path:
            users.setdefault(link, {})[index] = requests[index]
    return users


def _as_one(link: Link, requests: Collection[PathRequest]) -> PathRequest:
    """Requests that share a link, with all that they ask and hold."""
    return replace(
        min(requests, key=lambda it: it.priority),
        bandwidth=sum(it.bandwidth for it in requests),
        held={link.id: sum(it.held.get(link.id, 0) for it in requests)},
    )


def _overbooked(requests: Sequence[PathRequest], paths: Sequence[Path]) -> list[Branch] | None:
    for link, users in _users(requests, paths).items():
        if len(users) > 1 and (joint := _as_one(link, users.values())).bandwidth > joint.available(
            link
        ):
            return [{index: [link.id]} for index in users if users[index].bandwidth]
    return None


def _load(link: Link, users: dict[int, PathRequest]) -> float:
    return _as_one(link, users.values()).value(link, Metric.PEAK_LOAD) or 0


def peak_loads(requests: Sequence[PathRequest], paths: Sequence[Path]) -> list[float]:
    """Of each path, with the others in place."""
    users = _users(requests, paths)
    return [max((_load(link, users[link]) for link in path), default=0) for path in paths]


def _as_loaded(
    requests: Sequence[PathRequest], peak: float, clash: Clash, paths: Sequence[Path]
) -> list[Branch] | None:
    for link, users in _users(requests, paths).items():
        if _load(link, users) >= peak:
            return [{index: [link.id]} for index in users]
    return clash(paths) if any(paths) else []


def _by_flow(
    topology: Topology, request: PathRequest, most: int, by_node: bool
) -> Work[list[Path]]:
    """The best set if nothing but the first objective and disjointness mattered."""
    links = usable_links(topology, request)
    ends = [(link.source, link.target) for link in links]
    source, target = map(topology.directory.router, (request.source, request.to))
    if source == target:
        return []
    costs = link_costs(request, links)
    found = yield from disjoint_paths(ends, costs, source, target, most, by_node=by_node)
    return [tuple(links[edge] for edge in edges) for edges in found]


def barred_by(
    topology: Topology, path: Path, request: PathRequest, diversity: Diversity
) -> set[LinkId]:
    """The links that a request must keep off, to be diverse from a path that is fixed."""
    flat, links = [it for k in path for it in k.beneath or [k]], topology.layered().links.values()
    barred = {it for link in (*path, *flat) for it in (link.id, link.id[::-1])}
    if Diversity.NODE in diversity and path:
        own = map(topology.directory.router, (request.source, request.to))
        passed = {end for link in flat for end in (link.source, link.target)}
        passed -= {path[0].source, path[-1].target}.intersection(own)
        barred |= {it.id for it in links if it.source in passed or it.target in passed}
    if Diversity.SRLG in diversity:
        groups = {group for link in flat for group in link.srlgs}
        barred |= {it.id for it in links if not groups.isdisjoint(it.srlgs)}
    return barred


def passes(directory: Directory, addresses: Iterable[Address], via: Iterable[Hop]) -> bool:
    """Whether a route goes through these hops, in order."""
    route = iter(addresses)
    return all(
        any(
            directory.within(it, Prefix.host(directory.router(hop.address)))
            or directory.within(it, hop.prefix)
            for it in route
        )
        for hop in via
    )
