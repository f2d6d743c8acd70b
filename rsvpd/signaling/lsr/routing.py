"""The next hop of an LSP (RFC 3209 4.3.4): a neighbour, an expansion, or IP routing.

A strict hop chooses among our own links. A loose hop asks for a path by an action, and hears
back by an event. One outside the topology goes to a server or a border; with neither, and if it
asks for nothing, it follows IP routing.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import dropwhile
from typing import Protocol, TypeAlias

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, ip_of
from rsvpd.metrics import NO_AFFINITIES
from rsvpd.paths import questions
from rsvpd.paths.prune import barred_links
from rsvpd.paths.request import (
    Answer,
    Cause,
    FoundPath,
    InPlace,
    Itinerary,
    NoPath,
    PathAnswer,
    PathRequest,
    Question,
    Reply,
)
from rsvpd.paths.search import find_path, improves
from rsvpd.paths.topology import Link, Topology
from rsvpd.route import Hop
from rsvpd.signaling.actions import FindRoute
from rsvpd.signaling.events import RouteFound
from rsvpd.signaling.lsr.borders import BorderChoice, Choice, borders_for
from rsvpd.signaling.lsr.flowspec import asked_flowspec
from rsvpd.signaling.lsr.plans import Plans
from rsvpd.signaling.state import Interface, Node, Route
from rsvpd.signaling.state.beyond import FRESH, Crossing
from rsvpd.signaling.state.labels import repair_token
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, encode_hops, read_route
from rsvpd.wire.rsvp.nodes import encode_node
from rsvpd.wire.rsvp.objects import Style, route_in
from rsvpd.wire.rsvp.path import Path
from rsvpd.wire.rsvp.resv import Reservation

Routed: TypeAlias = Callable[[Route | Refusal], None]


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


class PathServers(Protocol):
    def ask(
        self,
        names: Sequence[str],
        question: Question,
        done: Callable[[Reply], None],
        *,
        at_once: bool = False,
    ) -> None: ...


class NotFound(Refusal):
    """No path, with the search's own account of why."""

    def __init__(self, node: Node, verdict: NoPath, excluding: object = False) -> None:
        by_cause = {Cause.BOUNDS: node.codes.out_of_bounds, Cause.BANDWIDTH: errors.NO_BANDWIDTH}
        blocked = excluding and any(it.constraint == "exclusions" for it in verdict.faults)
        otherwise = errors.BLOCKED_BY_EXCLUSION if blocked else errors.NO_ROUTE
        reason = "; ".join((verdict.reason, *node.ted.key_errors()))
        super().__init__(by_cause.get(verdict.cause, otherwise), reason)
        self.verdict = verdict


class Routing:
    def __init__(self, node: Node, servers: PathServers) -> None:
        self.node = node
        self._servers, self._plans = servers, Plans(node)

    def to_neighbor(self, request: PathRequest) -> Route | Refusal:
        node = self.node
        if links := node.ted.links_to(request.target):
            return self._choose(request, links)
        return Refusal(errors.BAD_STRICT_NODE, node.ted.why_no_link_to(request.to))

    def hop_by_hop(self, request: PathRequest, done: Routed) -> None:
        """With no ERO left, each router follows its IP route (RFC 3209 4.3.4.1)."""

        def heard(route: Route | Refusal) -> None:
            done(replace(route, hops=b"") if isinstance(route, Route) else route)

        if self._is_on_link(request.to):
            heard(self.to_neighbor(request))
        else:
            self._ask_ip_routing(request, heard)

    def expand(
        self,
        request: PathRequest,
        done: Routed,
        *,
        insist: bool,
        since: int | None = None,
        came_by: Address | None = None,
    ) -> None:
        """Call `done`, now or later. With `insist`, IP routing is not good enough.

        Borders that have refused `since` then are passed over. `came_by` is our end of the link
        that the Path arrived on.
        """
        since = self.node.now - FRESH if since is None else since
        beyond = partial(self._beyond, request, insist, since, came_by, done)
        self._plans.search(request, partial(self._computed, request, beyond, done))

    def ask(
        self, servers: Sequence[str], request: PathRequest, done: Routed, *, at_once: bool = False
    ) -> None:
        self.choose(servers, Question((request,)), 0, done, at_once=at_once)

    def choose(
        self, servers: Sequence[str], question: Question, index: int, done: Routed, *, at_once: bool
    ) -> None:
        """One path of a set: from these servers, or with none from our own search."""
        node, request = self.node, question.requests[index]

        def hear(reply: Reply) -> None:
            done(
                NotFound(node, reply)
                if isinstance(reply, NoPath)
                else self._follow(request, reply[index])
            )

        def computed(found: Answer) -> None:
            done(
                NotFound(node, found)
                if isinstance(found, NoPath)
                else self._route(request, found[index], expanded=True)
            )

        if servers:
            self._servers.ask(servers, question, hear, at_once=at_once)
        else:
            node.compute(partial(questions.answer, question=question), computed)

    def as_before(self, request: PathRequest, hops: str, server: str | None) -> Route | None:
        """The segment that an LSP had before a restart, as far as the hop that it was for."""
        node, kept = self.node, stored_hops(self.node, hops) or ()
        ends = [i for i, hop in enumerate(kept) if hop.address == request.to]
        if not ends or all(node.is_in(hop.prefix) for hop in kept[: ends[0] + 1]):
            return None
        *strict, last = kept = kept[: ends[0] + 1]
        if not (last.loose and strict and not server):
            route = self._follow(request, Itinerary(kept, server=server))
            return route if isinstance(route, Route) else None
        to_border = replace(request, to=node.ted.directory.router(strict[-1].address), host_bits=0)
        route = self._follow(to_border, Itinerary(tuple(strict)))
        if isinstance(route, Refusal):
            return None
        crossing = Crossing(to_border.to, request, replace(last, exclude=()), node.now)
        route = self._across(Choice(to_border, route.segment, crossing))
        return route if isinstance(route, Route) else None

    def as_repaired(self, request: PathRequest, path: Path) -> Route | None:
        """The route that an LSP had left for a bypass before a restart. Its link may be down."""
        node, had = self.node, self.node.repairs.get(repair_token(path.key))
        left = had and had.left
        interface = node.interfaces.get(left.interface) if left else None
        if not (left and interface and interface.addresses):
            return None
        link = node.ted.link_to(interface, int.from_bytes(left.neighbor))
        style = Style.SE if path.options.shared else Style.FF
        granted = Reservation(style, asked_flowspec(path), left.label, left.record_route)
        peer, segment = node.neighbor(interface, ip_of(link.remote)), FoundPath((link,))
        return Route(interface, peer, link, request, segment, False, left.hops, granted=granted)

    def look_for_better(
        self, route: Route, request: PathRequest, done: Callable[[FoundPath | None], None]
    ) -> None:
        """Ask again for a segment that we expanded. `done` gets it if it is worth moving to."""
        margin = self.node.config.reoptimize.threshold

        def compare(found: PathAnswer) -> None:
            current = present_state(self.node, route)
            better = isinstance(found, FoundPath) and (
                not current or improves(found, current, request, margin)
            )
            done(found if better and isinstance(found, FoundPath) else None)

        def compare_totals(found: Route | Refusal) -> None:
            aim = request.objectives[0]
            segment = found.segment if isinstance(found, Route) else route.segment
            old, new = route.segment.totals.get(aim), segment.totals.get(aim)
            better = old is not None and new is not None and aim.gain(old, new) > margin
            done(segment if better else None)

        if route.segment.server:
            old = InPlace(tuple(link.remote for link in route.segment.links), request.bandwidth)
            self.ask(
                self.node.config.expansion_server, replace(request, in_place=old), compare_totals
            )
        else:
            self._plans.search(request, compare)

    def _computed(
        self,
        request: PathRequest,
        beyond: Callable[[Refusal], None],
        done: Routed,
        answer: PathAnswer,
    ) -> None:
        node = self.node

        def heard(route: Route | Refusal) -> None:
            unhelpful = Cause.UNANSWERED, Cause.UNKNOWN_ROUTER
            if isinstance(route, NotFound) and route.verdict.cause in unhelpful:
                beyond(route)
            else:
                done(route)

        if isinstance(answer, FoundPath):
            done(self._route(request, answer, expanded=True))
        elif answer.cause is not Cause.UNKNOWN_ROUTER and not self._is_far(request):
            # A value that no LSP repeats must not keep out the LSP that would correct it.
            node.ted.doubt(node.now - 3 * node.refresh_interval // 2)
            done(NotFound(node, answer, request.exclude))
        elif self._is_on_link(request.to):
            done(self.to_neighbor(request))
        elif node.config.expansion_server:
            self.ask(node.config.expansion_server, request, heard)
        else:
            awaited = node.config.topology and not node.ted.source.links
            lack = "the topology has no links yet" if awaited else answer.reason
            beyond(
                Refusal(errors.NO_ROUTE, f"{lack}, and IP routing honours no objective or bound")
            )

    def _beyond(
        self,
        request: PathRequest,
        insist: bool,
        since: int,
        came_by: Address | None,
        done: Routed,
        otherwise: Refusal,
    ) -> None:
        node = self.node

        def chosen(choice: Choice | Refusal) -> None:
            done(choice if isinstance(choice, Refusal) else self._across(choice))

        if borders := borders_for(node, request, came_by):
            BorderChoice(node, self._plans, request, since, chosen).among(borders)
        elif insist or any(bound.metric not in BOUND_TYPES for bound in request.bounds):
            done(otherwise)
        else:
            self._ask_ip_routing(request, done)

    def _across(self, choice: Choice) -> Route | Refusal:
        """The border is named by its end of the last link, which it then records."""
        route, links = (
            self._route(choice.request, choice.segment, expanded=True),
            choice.segment.links,
        )
        if isinstance(route, Refusal):
            return route
        strict = _strictly(tuple(it.remote for it in links), links[-1].remote, 0)
        hops = b"".join((strict, *encode_hops([choice.crossing.hop], self.node.codes)))
        return replace(route, hops=hops, crossing=choice.crossing)

    def _is_far(self, request: PathRequest) -> bool:
        """It lies behind a border, though a tunnel that serves as a link may bring it into view."""
        source = self.node.ted.source
        return not source.routers_at(request.target) and bool(source.borders_to(request.to))

    def _is_on_link(self, address: Address) -> bool:
        return any(interface.subnet_of(address) for interface in self.node.interfaces.values())

    def _follow(self, request: PathRequest, path: Itinerary) -> Route | Refusal:
        """Take a server's path. Of its links we need know only the first."""
        node = self.node
        first, *rest = dropwhile(lambda hop: node.is_in(hop.prefix), path.hops)
        kept = "bandwidth", "priority", "affinities", "held", "ipv6"
        step = PathRequest(node.router_id, first.address, **{k: getattr(request, k) for k in kept})
        route = self.to_neighbor(step)
        if isinstance(route, Refusal):
            return route
        links, router = list(route.segment.links), node.ted.directory.router
        for hop in rest:
            here = links[-1].target
            renamed = (
                hop is rest[-1]
                and hop.address == request.to
                and here not in node.ted.source.routers
            )
            if router(hop.address) != here and not renamed:
                known = node.ted.link_between(here, hop.address)
                links.append(known or Link(here, router(hop.address), 0, hop.address))
        unmet = tuple(
            it
            for it in request.bounds
            if it.best_effort and path.totals.get(it.metric, 0) > it.limit
        )
        segment = FoundPath(tuple(links), unmet=unmet, server=path.server, totals=path.totals)
        return replace(
            route,
            request=request,
            segment=segment,
            expanded=True,
            hops=b"".join((route.hops, *encode_hops(rest, node.codes))),
        )

    def _ask_ip_routing(self, request: PathRequest, done: Routed) -> None:
        ticket = self.node.ticket(partial(self._follow_ip_routing, request, done))
        self.node.actions.append(FindRoute(ticket, request.to))

    def _follow_ip_routing(self, request: PathRequest, done: Routed, found: RouteFound) -> None:
        node = self.node
        interface = node.interfaces.get(found.interface or "")
        way = node.ted.igp_next_hop(request.to) if found.doubtful else None
        if way is None and interface and interface.up:
            way = interface, found.gateway or request.to
        if way is None:
            target = node.ted.directory.introduce(request.to)
            lack = (
                f"is routed by {found.interface}, without RSVP"
                if found.interface
                else "has no IP route"
            )
            outside = (
                "" if node.ted.source.routers_at(request.target) else "is outside the topology and "
            )
            done(Refusal(errors.NO_ROUTE, f"{target} {outside}{lack}"))
            return
        if request.affinities != NO_AFFINITIES and self._groups_are_awaited(way[0]):
            reason = f"the topology has not yet told the admin groups of {way[0].name}"
            done(Refusal(errors.NO_ROUTE, f"{reason}; to do without it, set its `groups`"))
            return
        link = node.ted.link_to(*way)
        route = self._choose(replace(request, to=link.remote, host_bits=0, bounds=()), [link])
        if isinstance(route, Route):  # the loose hop stays, for a router that can see it
            hop = Hop(request.to, True, None, request.bounds, request.host_bits)
            route = replace(route, hops=b"".join((route.hops, *encode_hops([hop], node.codes))))
        done(route)

    def _groups_are_awaited(self, interface: Interface) -> bool:
        """An IGP gives IP routes before it gives TE links."""
        node, source = self.node, self.node.ted.source
        if not node.config.topology or interface.source_of("groups") in ("config", "topology"):
            return False
        own = {it.address for it in interface.addresses}
        return not source.links or any(it.local in own for it in source.skipped)

    def _choose(self, request: PathRequest, links: list[Link]) -> Route | Refusal:
        """The same search, on so few links that it need not leave the router."""
        topology = Topology(links, self.node.ted.directory)
        one_hop = replace(request, avoid_routers=frozenset(), bidirectional=False)
        answer = find_path(topology, one_hop)
        if isinstance(answer, NoPath):
            return NotFound(self.node, answer, request.exclude)
        return self._route(request, answer, expanded=False)

    def _route(
        self, request: PathRequest, segment: FoundPath, *, expanded: bool
    ) -> Route | Refusal:
        node = self.node
        interface = node.ted.interface_at(segment.links[0].local) if segment.links else None
        if interface is None:
            return Refusal(errors.NO_ROUTE, "the first link of the path is not ours, or is down")
        subobjects = _strictly(
            tuple([link.remote for link in segment.links]), request.to, request.host_bits
        )
        first = segment.links[0]
        peer = node.neighbor(None if interface.carrier else interface, ip_of(first.remote))
        return Route(interface, peer, first, request, segment, expanded, subobjects)


@lru_cache(maxsize=4096)
def _strictly(far_ends: tuple[Address, ...], to: Address, host_bits: int) -> bytes:
    last = [Prefix.host(to, host_bits)] if far_ends[-1] != to else []
    return b"".join(map(encode_node, (*map(Prefix.host, far_ends), *last)))
