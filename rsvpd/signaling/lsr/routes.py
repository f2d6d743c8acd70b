"""A segment made into a route, with its first hop and its ERO; and how its links stand since."""

from functools import lru_cache
from itertools import dropwhile

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, ip_of
from rsvpd.paths.prune import barred_links
from rsvpd.paths.request import (
    FoundPath,
    Itinerary,
    NoPath,
    PathRequest,
)
from rsvpd.paths.search import find_path
from rsvpd.paths.topology import Link, Topology
from rsvpd.route import Hop
from rsvpd.signaling.lsr.borders import Choice
from rsvpd.signaling.lsr.crankback import error_for
from rsvpd.signaling.state import Node, Route
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import encode_hops, read_route
from rsvpd.wire.rsvp.nodes import encode_node
from rsvpd.wire.rsvp.objects import route_in


class NotFound(Refusal):
    """No path, with the search's own account of why."""

    def __init__(self, node: Node, verdict: NoPath, excluding: object = False) -> None:
        blocked = excluding and any(it.constraint == "exclusions" for it in verdict.faults)
        otherwise = errors.BLOCKED_BY_EXCLUSION if blocked else errors.NO_ROUTE
        reason = "; ".join((verdict.reason, *node.ted.key_errors()))
        super().__init__(error_for(node, verdict.cause) or otherwise, reason)
        self.verdict = verdict


def stored_hops(node: Node, text: str) -> tuple[Hop, ...] | None:
    """From the state directory, which has an ERO in hexadecimal. None if it is damaged."""
    try:
        return read_route([route_in(bytes(4) + bytes.fromhex(text))], node.codes)
    except (ValueError, Refusal):
        return None


def present_state(node: Node, route: Route) -> FoundPath | None:
    """A segment with the values that its links have now, or None if one is gone or ruled out."""
    topology, link_ids = node.ted.topology(), route.segment.link_ids
    if not all(link_id in topology.links for link_id in link_ids):
        return None
    links = tuple(topology.links[link_id] for link_id in link_ids)
    if not all(route.request.affinities.admit(link.groups) for link in links):
        return None
    nested = any(link.adjacency for link in links)  # what lies beneath may have moved
    if nested and not barred_links(topology, route.request.unfussy).isdisjoint(link_ids):
        return None
    return FoundPath(links, route.segment.exact, route.request.unmet(links))


def recognized(node: Node, route: Route | None) -> Route | None:
    """A segment that was followed before the topology came, with the links that it now has."""
    if route is None or all(link.local for link in route.segment.links):
        return route
    ted = node.ted
    links = tuple(
        (ted.source.links.get(it.id) if it.local else ted.link_between(it.source, it.remote)) or it
        for it in route.segment.links
    )
    same = links == route.segment.links
    return route if same else replace(route, segment=replace(route.segment, links=links))


def route_to_neighbor(node: Node, request: PathRequest) -> Route | Refusal:
    if links := node.ted.links_to(request.target):
        return route_by_one_of(node, request, links)
    return Refusal(errors.BAD_STRICT_NODE, node.ted.why_no_link_to(request.to))


def route_by_one_of(node: Node, request: PathRequest, links: list[Link]) -> Route | Refusal:
    """The same search, on so few links that it need not leave the router."""
    topology = Topology(links, node.ted.directory)
    one_hop = replace(request, avoid_routers=frozenset(), bidirectional=False)
    answer = find_path(topology, one_hop)
    if isinstance(answer, NoPath):
        return NotFound(node, answer, request.exclude)
    return route_along(node, request, answer, expanded=False)


def route_along(
    node: Node, request: PathRequest, segment: FoundPath, *, expanded: bool
) -> Route | Refusal:
    interface = node.ted.interface_at(segment.links[0].local) if segment.links else None
    if interface is None:
        return Refusal(errors.NO_ROUTE, "the first link of the path is not ours, or is down")
    subobjects = _strictly(
        tuple([link.remote for link in segment.links]), request.to, request.host_bits
    )
    first = segment.links[0]
    peer = node.neighbor(None if interface.carrier else interface, ip_of(first.remote))
    return Route(interface, peer, first, request, segment, expanded, subobjects)


def route_to_border(node: Node, choice: Choice) -> Route | Refusal:
    """The border is named by its end of the last link, which it then records."""
    route, links = (
        route_along(node, choice.request, choice.segment, expanded=True),
        choice.segment.links,
    )
    if isinstance(route, Refusal):
        return route
    strict = _strictly(tuple(it.remote for it in links), links[-1].remote, 0)
    hops = b"".join((strict, *encode_hops([choice.crossing.hop], node.codes)))
    return replace(route, hops=hops, crossing=choice.crossing)


def route_as_told(node: Node, request: PathRequest, path: Itinerary) -> Route | Refusal:
    """Take a server's path. Of its links we need know only the first."""
    first, *rest = dropwhile(lambda hop: node.is_in(hop.prefix), path.hops)
    kept = "bandwidth", "priority", "affinities", "held", "ipv6", "is_link"
    step = PathRequest(node.router_id, first.address, **{k: getattr(request, k) for k in kept})
    route = route_to_neighbor(node, step)
    if isinstance(route, Refusal) and route.error == errors.NO_BANDWIDTH:
        # Admission will refuse it, and the server is then asked for a way round that link.
        route = route_to_neighbor(node, replace(step, bandwidth=0))
    if isinstance(route, Refusal):
        return route
    links, router = list(route.segment.links), node.ted.directory.router
    for hop in rest:
        here = links[-1].target
        renamed = (
            hop is rest[-1] and hop.address == request.to and here not in node.ted.source.routers
        )
        if router(hop.address) != here and not renamed:
            known = node.ted.link_between(here, hop.address)
            links.append(known or Link(here, router(hop.address), 0, hop.address))
    unmet = tuple(
        it for it in request.bounds if it.best_effort and path.totals.get(it.metric, 0) > it.limit
    )
    segment = FoundPath(tuple(links), unmet=unmet, server=path.server, totals=path.totals)
    return replace(
        route,
        request=request,
        segment=segment,
        expanded=True,
        hops=b"".join((route.hops, *encode_hops(rest, node.codes))),
    )


@lru_cache(maxsize=4096)
def _strictly(far_ends: tuple[Address, ...], to: Address, host_bits: int) -> bytes:
    last = [Prefix.host(to, host_bits)] if far_ends[-1] != to else []
    return b"".join(map(encode_node, (*map(Prefix.host, far_ends), *last)))
