"""The next hop of an LSP (RFC 3209 4.3.4): a neighbour, an expansion, or IP routing.

A strict hop chooses among our own links. A loose hop asks for a path by an action, and hears
back by an event. If it is outside the topology and asks for nothing, it follows IP routing.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

from msgspec.structs import replace

from rsvpd.address import Address, Prefix
from rsvpd.config.router import Policy
from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, FoundPath, NoPath, PathRequest
from rsvpd.paths.search import find_path, improves
from rsvpd.paths.topology import Link, LinkId, Topology
from rsvpd.signaling.actions import ComputePath, FindRoute
from rsvpd.signaling.events import PathComputed, RouteFound
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Fault, Route
from rsvpd.signaling.node import Node
from rsvpd.units import MINUTE
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code, Refusal
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, Hop
from rsvpd.wire.rsvp.grammar import Path

Routed: TypeAlias = Callable[[Route | Refusal], None]

AVOID_FOR = MINUTE

_LINK_ERRORS = (errors.PREEMPTED, errors.BAD_STRICT_NODE, errors.NO_ROUTE, errors.NO_LABEL)


def check_objectives(objectives: Iterable[Metric], policy: Policy, node: Node) -> None:
    for objective in objectives:
        if objective in policy.deny_objectives:
            raise Refusal(node.codes.objective_denied, f"policy denies the {objective} objective")


def request_for(node: Node, path: Path, hop: Hop, elsewhere: Iterable[Address]) -> PathRequest:
    """State what an LSP asks of the route to a hop.

    `elsewhere` are routers that it has visited or will visit: to pass one would make a loop.
    """
    directory = node.ted.directory
    target = directory.router(hop.address)
    return PathRequest(
        source=node.router_id,
        to=hop.address,
        prefix_length=hop.prefix_length,
        objectives=(hop.objective or Metric.TE,),
        bounds=hop.bounds,
        bandwidth=path.tspec.bandwidth,
        priority=path.attribute.setup_priority,
        affinities=path.attribute.affinities,
        avoid_routers=frozenset(
            address
            for address in elsewhere
            if directory.router(address) != target and address not in hop.prefix
        ),
        held=held_by(node, path),
    )


def held_by(node: Node, path: Path) -> dict[LinkId, int]:
    """The bandwidth that an LSP holds, or would share with the others of its tunnel."""
    held: dict[LinkId, int] = {}
    for lsp in node.lsps.of_session(path.key.session):
        if lsp.route and (lsp.key == path.key or (path.shared and lsp.path.shared)):
            for link_id in lsp.route.segment.link_ids:
                held[link_id] = max(held.get(link_id, 0), lsp.path.tspec.bandwidth)
    return held


def blamed_link(node: Node, route: Route, fault: Fault) -> Link | None:
    """The link of our segment that a fault is about, if another link might do better."""
    if fault.error and (fault.error.code == Code.ADMISSION or fault.error in _LINK_ERRORS):
        router = node.ted.directory.router(fault.node)
        return next((link for link in route.segment.links if link.source == router), None)
    return None


def avoid_until(node: Node, link: Link) -> int:
    """A link of our own that is down needs no memory: we will see it come back."""
    return node.now + AVOID_FOR if link.id in node.ted.topology().links else node.now


def avoided(node: Node, own: Iterable[tuple[LinkId, int]]) -> frozenset[LinkId]:
    """The links that an LSP or tunnel still keeps off, and those that all do."""
    timed = *own, *node.shunned.items()
    return frozenset(link_id for link_id, until in timed if until > node.now)


def shun(node: Node, route: Route, fault: Fault) -> None:
    """Register a link or node of our segment that is to be worked on (RFC 4736 6.3.2)."""
    router = node.ted.directory.router(fault.node)
    if fault.error == errors.NODE_MAINTENANCE:
        links = [link for link in node.ted.source.links.values() if link.source == router]
    else:
        links = [link for link in route.segment.links if fault.node in link.id]
        links = links or [link for link in route.segment.links if link.source == router]
    node.shunned |= dict.fromkeys((link.id for link in links), node.now + AVOID_FOR)


def present_state(node: Node, route: Route) -> FoundPath | None:
    """A segment with the values that its links have now, or None if one is gone."""
    known = node.ted.topology().links
    if not all(link_id in known for link_id in route.segment.link_ids):
        return None
    links = tuple(known[link_id] for link_id in route.segment.link_ids)
    return FoundPath(links, route.segment.exact, route.request.unmet(links))


class Routing:
    def __init__(self, node: Node) -> None:
        self.node = node

    def find(self, request: PathRequest, done: Routed, *, loose: bool, insist: bool) -> None:
        """Call `done`, now or later. With `insist`, IP routing is not good enough."""
        if loose:
            ticket = self.node.ticket(partial(self._computed, request, insist, done))
            self.node.actions.append(ComputePath(ticket, request))
        else:
            done(self._to_neighbor(request))

    def look_for_better(
        self,
        route: Route,
        request: PathRequest,
        margin: float,
        done: Callable[[FoundPath | None], None],
    ) -> None:
        """Ask again for a segment that we expanded. `done` gets it if it is worth moving to."""

        def compare(computed: PathComputed) -> None:
            found, current = computed.answer, present_state(self.node, route)
            if isinstance(found, NoPath):
                done(None)
            else:
                done(
                    found if current is None or improves(found, current, request, margin) else None
                )

        self.node.actions.append(ComputePath(self.node.ticket(compare), request))

    def _computed(
        self, request: PathRequest, insist: bool, done: Routed, event: PathComputed
    ) -> None:
        node, answer = self.node, event.answer
        node.counters.computations[answer.cause if isinstance(answer, NoPath) else "found"] += 1
        if isinstance(answer, FoundPath):
            done(self._route(request, answer, expanded=True))
        elif answer.cause is not Cause.UNKNOWN_ROUTER:
            # A value that no LSP repeats must not keep out the LSP that would correct it.
            node.ted.doubt(node.now - 3 * node.refresh_interval // 2)
            done(self._refusal(answer))
        elif any(interface.subnet_of(request.to) for interface in node.interfaces.values()):
            done(self._to_neighbor(request))
        elif insist or any(bound.metric not in BOUND_TYPES for bound in request.bounds):
            reason = f"{answer.reason}, and IP routing honours no objective or bound"
            done(Refusal(errors.NO_ROUTE, reason))
        else:
            ticket = node.ticket(partial(self._follow_ip_routing, request, done))
            node.actions.append(FindRoute(ticket, request.to))

    def _follow_ip_routing(self, request: PathRequest, done: Routed, found: RouteFound) -> None:
        node = self.node
        interface = node.interfaces.get(found.interface or "")
        if interface is None or not interface.up:
            target = node.ted.directory.introduce(request.to)
            lack = (
                f"is routed by {found.interface}, without RSVP"
                if found.interface
                else "has no IP route"
            )
            done(Refusal(errors.NO_ROUTE, f"{target} is outside the topology and {lack}"))
            return
        link = self._link_to(interface, found.gateway or request.to)
        route = self._choose(replace(request, to=link.remote, prefix_length=32, bounds=()), [link])
        if isinstance(route, Route):  # the loose hop stays, for a router that can see it
            hop = Hop(request.to, True, None, request.bounds, request.prefix_length)
            route = replace(route, hops=route.hops + hop.encode(node.codes))
        done(route)

    def _to_neighbor(self, request: PathRequest) -> Route | Refusal:
        node = self.node
        interfaces = [interface for interface in node.interfaces.values() if interface.up]
        links = [self._link_to(i, request.to) for i in interfaces if i.subnet_of(request.to)]
        if not links:  # named by its router ID, or by another of its addresses
            routers = node.ted.source.routers_at(Prefix(request.to, request.prefix_length))
            links = [
                interface.toward(link.source, link.target, link.local, link.remote)
                for link, interface in node.ted.own_links()
                if interface and interface.up and link.target in routers
            ]
        if not links:
            neighbor = node.ted.directory.introduce(request.to)
            return Refusal(errors.BAD_STRICT_NODE, f"{neighbor} is not on any link that is up")
        return self._choose(request, links)

    def _link_to(self, interface: Interface, neighbor: Address) -> Link:
        router, local = self.node.ted.directory.router(neighbor), interface.address_toward(neighbor)
        return interface.toward(self.node.router_id, router, local, neighbor)

    def _choose(self, request: PathRequest, links: list[Link]) -> Route | Refusal:
        """The same search, on so few links that it need not leave the router."""
        topology = Topology(links, self.node.ted.directory)
        answer = find_path(topology, replace(request, avoid_routers=frozenset()))
        if isinstance(answer, NoPath):
            return self._refusal(answer)
        return self._route(request, answer, expanded=False)

    def _route(
        self, request: PathRequest, segment: FoundPath, *, expanded: bool
    ) -> Route | Refusal:
        node = self.node
        for interface in node.interfaces.values():
            local = segment.links[0].local if segment.links else None
            if interface.up and any(own.address == local for own in interface.addresses):
                break
        else:
            return Refusal(errors.NO_ROUTE, "the first link of the path is not ours, or is down")
        hops = [Hop(link.remote) for link in segment.links]
        if hops[-1].address != request.to:
            hops.append(Hop(request.to, prefix_length=request.prefix_length))
        subobjects = tuple(subobject for hop in hops for subobject in hop.encode(node.codes))
        return Route(interface, request, segment, expanded, subobjects)

    def _refusal(self, answer: NoPath) -> Refusal:
        by_cause = {
            Cause.BOUNDS: self.node.codes.out_of_bounds,
            Cause.BANDWIDTH: errors.NO_BANDWIDTH,
        }
        return Refusal(by_cause.get(answer.cause, errors.NO_ROUTE), answer.reason)
