"""Which links may serve a request at all."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, is_ipv6
from rsvpd.metrics import ADDITIVE, NO_AFFINITIES, Bound, Metric
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import Link, LinkId, Topology
from rsvpd.route import Exclusion


def needed_metrics(request: PathRequest) -> list[Metric]:
    """The metrics that a link must have a value for."""
    hard = [bound.metric for bound in request.bounds if not bound.best_effort]
    return list(dict.fromkeys((*request.objectives, *hard)))


def breaks(request: PathRequest, link: Link, bound: Bound) -> bool:
    value = request.value(link, bound.metric)
    return value is None or value > bound.limit


def pruning(request: PathRequest) -> Hashable:
    """What `usable_links` depends on, or None if no other request is likely to share it."""
    if request.bandwidth or request.avoid_routers or request.avoid_links or request.exclude:
        return None
    limits = tuple([it for it in request.bounds if it.metric not in ADDITIVE]), request.layer_bounds
    ipv6 = request.ipv6 or is_ipv6(request.to)
    kinds = request.bidirectional, request.protected, request.is_link, ipv6
    return request.affinities, tuple(needed_metrics(request)), limits, kinds


def usable_links(topology: Topology, request: PathRequest) -> list[Link]:
    if request.bidirectional:
        one_way = replace(request, bidirectional=False, avoid_routers=frozenset())
        back = {link.id[::-1] for link in usable_links(topology, one_way)}
        links = usable_links(topology, replace(request, bidirectional=False))
        return [link for link in links if link.id in back or link.summary]
    links, ipv6 = list(topology.links.values()), request.ipv6 or is_ipv6(request.to)
    if ipv6 or topology.has_ipv6:
        links = [link for link in links if is_ipv6(link.local) == ipv6 or link.summary]
    if request.avoid_routers:
        avoided = set(map(topology.directory.router, request.avoid_routers))
        links = [link for link in links if link.target not in avoided]
    if request.avoid_links:
        shunned = topology.with_riders(set(request.avoid_links))
        links = [link for link in links if link.id not in shunned]
    if request.exclude or request.is_link:
        barred = barred_links(topology, request)
        links = [link for link in links if link.id not in barred or link.summary]
    if request.bandwidth:
        links = [link for link in links if request.available(link) >= request.bandwidth]
    if request.affinities != NO_AFFINITIES:
        links = [link for link in links if request.affinities.admit(link.groups) or link.summary]
    if request.protected:
        lone = _bridges(list(topology.links.values()))
        links = [link for link in links if link.cable not in lone or link.summary]
    for metric in needed_metrics(request):
        links = [link for link in links if request.value(link, metric) is not None]
    for bound in request.bounds:
        if bound.metric not in ADDITIVE and not bound.best_effort:
            links = [link for link in links if not breaks(request, link, bound)]
    for bound in request.layer_bounds:
        links = [link for link in links if not (link.adjacency and breaks(request, link, bound))]
    return links


def barred_links(topology: Topology, request: PathRequest) -> set[LinkId]:
    """What a request's exclusions rule out, with the forwarding adjacencies over that."""
    barred = {it.id for it in topology.links.values() if it.adjacency and request.is_link}
    layered = topology.layered()
    for exclusion in request.exclude:
        barred |= topology.with_riders(excluded_links(layered, exclusion))
    return barred


def excluded_links(topology: Topology, exclusion: Exclusion) -> set[LinkId]:
    what, links = exclusion.what, topology.links.values()
    if isinstance(what, Prefix):
        if exclusion.kind == "node":
            routers = topology.routers_at(what)
            return {link.id for link in links if link.target in routers}
        named = [link for link in links if link.local in what or link.remote in what]
        if exclusion.kind == "link":
            # Nothing says which link of the other family is the same cable, so any may be.
            ends = {(link.source, link.target, not is_ipv6(link.local)) for link in named}
            twins = [it for it in links if (it.source, it.target, is_ipv6(it.local)) in ends]
            return {link.id for link in (*named, *twins)}
        groups = {group for link in named for group in link.srlgs}
    elif exclusion.kind == "as":
        return {link.id for link in links if topology.directory.ases.get(link.target) == what}
    else:
        groups = {what}
    return {link.id for link in links if not groups.isdisjoint(link.srlgs)}


def _bridges(links: Sequence[Link]) -> set[LinkId]:
    """The cables that no bypass can protect, since they lie on no cycle (Tarjan, 1974)."""
    around: dict[Address, dict[LinkId, Address]] = defaultdict(dict)
    for link in links:
        around[link.source][link.cable], around[link.target][link.cable] = link.target, link.source
    depth: dict[Address, int] = {}
    reach: dict[Address, int] = {}  # the least depth that a router's subtree has a cable to
    bridges = set()
    for root in around:
        stack = [] if root in depth else [(root, (0, 0), iter(around[root].items()))]
        while stack:
            router, came_by, onward = stack[-1]
            reach.setdefault(router, depth.setdefault(router, len(stack)))
            for cable, neighbor in onward:
                if neighbor not in depth:
                    stack.append((neighbor, cable, iter(around[neighbor].items())))
                    break
                if cable != came_by:
                    reach[router] = min(reach[router], depth[neighbor])
            else:
                stack.pop()
                if stack:
                    reach[stack[-1][0]] = min(reach[stack[-1][0]], reach[router])
                    if reach[router] == depth[router]:
                        bridges.add(came_by)
    return bridges
