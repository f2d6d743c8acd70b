"""The next hop of an LSP (RFC 3209 4.3.4): a neighbour, an expansion, or IP routing.

A strict hop chooses among our own links. A loose hop asks for a path by an action, and hears
back by an event. One outside the topology goes to a server or a border; with neither, and if it
asks for nothing, it follows IP routing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeAlias

from msgspec.structs import replace

from rsvpd.address import Address, interface_id, ip_of
from rsvpd.metrics import NO_AFFINITIES
from rsvpd.paths import questions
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
from rsvpd.paths.search import improves
from rsvpd.route import Hop
from rsvpd.signaling.actions import FindRoute
from rsvpd.signaling.events import RouteFound
from rsvpd.signaling.lsr.borders import BorderChoice, Choice, borders_for
from rsvpd.signaling.lsr.flowspec import asked_flowspec
from rsvpd.signaling.lsr.plans import Plans
from rsvpd.signaling.lsr.routes import (
    NotFound,
    present_state,
    route_along,
    route_as_told,
    route_by_one_of,
    route_to_border,
    route_to_neighbor,
    stored_hops,
)
from rsvpd.signaling.state import Interface, Node, Route
from rsvpd.signaling.state.beyond import FRESH, Crossing
from rsvpd.signaling.state.labels import repair_token
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, encode_hops
from rsvpd.wire.rsvp.objects import Style
from rsvpd.wire.rsvp.path import Path
from rsvpd.wire.rsvp.resv import Reservation

Routed: TypeAlias = Callable[[Route | Refusal], None]


class PathServers(Protocol):
    def ask(
        self,
        names: Sequence[str],
        question: Question,
        done: Callable[[Reply], None],
        *,
        at_once: bool = False,
    ) -> None: ...


class Routing:
    def __init__(self, node: Node, servers: PathServers) -> None:
        self.node = node
        self._servers, self._plans = servers, Plans(node)

    def hop_by_hop(self, request: PathRequest, done: Routed) -> None:
        """With no ERO left, each router follows its IP route (RFC 3209 4.3.4.1)."""

        def heard(route: Route | Refusal) -> None:
            done(replace(route, hops=b"") if isinstance(route, Route) else route)

        if self._is_on_link(request.to):
            heard(route_to_neighbor(self.node, request))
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
                else route_as_told(self.node, request, reply[index])
            )

        def computed(found: Answer) -> None:
            done(
                NotFound(node, found)
                if isinstance(found, NoPath)
                else route_along(self.node, request, found[index], expanded=True)
            )

        if servers:
            self._servers.ask(servers, question, hear, at_once=at_once)
        else:
            node.compute(partial(questions.answer, question=question), computed)

    def as_before(self, request: PathRequest, hops: str, server: str | None) -> Route | None:
        """The segment that an LSP had before a restart, as far as the hop that it was for."""
        node, kept = self.node, stored_hops(self.node, hops) or ()
        ends = [i for i, hop in enumerate(kept) if hop.address == request.to]
        if server and kept and not ends:  # it may have named the end by an interface
            ends = [len(kept) - 1]
        if not ends or all(node.is_in(hop.prefix) for hop in kept[: ends[0] + 1]):
            return None
        *strict, last = kept = kept[: ends[0] + 1]
        if not (last.loose and strict and not server):
            route = route_as_told(self.node, request, Itinerary(kept, server=server))
            first = kept[0].address  # a forwarding adjacency that is not back has no stand-in
            named = isinstance(route, Route) and (
                interface_id(first) is None or route.link.remote == first
            )
            return route if named and isinstance(route, Route) else None
        to_border = replace(request, to=node.ted.directory.router(strict[-1].address), host_bits=0)
        route = route_as_told(self.node, to_border, Itinerary(tuple(strict)))
        if isinstance(route, Refusal):
            return None
        crossing = Crossing(to_border.to, request, replace(last, exclude=()), node.now)
        route = route_to_border(self.node, Choice(to_border, route.segment, crossing))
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
        granted = Reservation(
            style, left.flowspec or asked_flowspec(path), left.label, left.record_route
        )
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
            done(route_along(self.node, request, answer, expanded=True))
        elif answer.cause is not Cause.UNKNOWN_ROUTER and not self._is_far(request):
            # A value that no LSP repeats must not keep out the LSP that would correct it.
            node.ted.doubt(node.now - 3 * node.refresh_interval // 2)
            done(NotFound(node, answer, request.exclude))
        elif self._is_on_link(request.to):
            done(route_to_neighbor(self.node, request))
        elif node.config.expansion_server:
            self.ask(node.config.expansion_server, request, heard)
        else:
            awaited = node.config.topology and not node.ted.source.links
            lack = "the topology has no links yet" if awaited else answer.reason
            lack += ", no border announces it" * bool(node.ted.source.borders)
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
            done(choice if isinstance(choice, Refusal) else route_to_border(self.node, choice))

        if borders := borders_for(node, request, came_by):
            BorderChoice(node, self._plans, request, since, chosen).among(borders)
        elif insist or any(bound.metric not in BOUND_TYPES for bound in request.bounds):
            done(otherwise)
        else:
            self._ask_ip_routing(request, done)

    def _is_far(self, request: PathRequest) -> bool:
        """It lies behind a border, though a tunnel that serves as a link may bring it into view."""
        source = self.node.ted.source
        return not source.routers_at(request.target) and bool(source.borders_to(request.to))

    def _is_on_link(self, address: Address) -> bool:
        return any(interface.subnet_of(address) for interface in self.node.interfaces.values())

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
        route = route_by_one_of(
            self.node, replace(request, to=link.remote, host_bits=0, bounds=()), [link]
        )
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
