"""The route for a neighbour's Path: what its next hop asks, and the wait for the answer."""

from functools import partial
from itertools import takewhile

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import LinkId
from rsvpd.route import Hop
from rsvpd.signaling.lsr.crankback import excluded_links, still_excluded
from rsvpd.signaling.lsr.plans import MOST_PLANS, relaxed
from rsvpd.signaling.lsr.requests import check_objectives, request_for
from rsvpd.signaling.lsr.routes import route_to_neighbor
from rsvpd.signaling.lsr.routing import Routed, Routing
from rsvpd.signaling.state import Lsp, LspTable, Node, PathState, RecoveredState, Route
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import encode_exrs
from rsvpd.wire.rsvp.nodes import LOOSE, node_of
from rsvpd.wire.rsvp.objects import split_route
from rsvpd.wire.rsvp.record_route import recorded_addresses


class Placement:
    def __init__(self, node: Node, lsps: LspTable, routing: Routing) -> None:
        self.node, self._lsps, self._routing = node, lsps, routing

    def at_hand(self, state: PathState) -> Route | None:
        """LSPs share the route over the best link to a strict hop, for as long as it has room."""
        hop, path, plans = state.next_hop, state.path, self.node.ted.plans
        if hop is None or hop.loose or state.within:
            return None
        route: Route | Refusal | None = plans.get(
            kind := (hop, path.options, path.key.sender >> 128)
        )
        if route is None:
            route = route_to_neighbor(self.node, relaxed(self._request(state), bounded=True))
            if isinstance(route, Route) and len(plans) < MOST_PLANS:
                plans[kind] = route
        priority = path.options.attribute.setup_priority
        if isinstance(route, Route) and route.interface.pool.admits(path.bandwidth, priority):
            return route
        return None

    def as_before(self, state: PathState, had: RecoveredState) -> Route | None:
        return self._routing.as_before(self._request(state), had.hops, had.server)

    def as_repaired(self, state: PathState) -> Route | None:
        return self._routing.as_repaired(self._request(state), state.path)

    def _request(self, state: PathState) -> PathRequest:
        assert state.next_hop
        elsewhere = _elsewhere(state) if state.next_hop.loose or state.within else ()
        return request_for(self.node, self._lsps, state.path, state.next_hop, elsewhere)

    def find(self, state: PathState, lsp: Lsp | None, done: Routed) -> None:
        """Call `done`, now or later, unless the Path has been torn down or replaced by then."""
        node, hop, request = self.node, state.next_hop, self._request(state)
        assert hop
        self._lsps.waiting[state.path.key] = state
        done = partial(self._found, state, done)
        if not state.explicit:
            self._routing.hop_by_hop(request, done)
        elif hop.loose:
            self._expand(state, hop, request, lsp, done)
        elif state.within and not node.ted.links_to(hop.prefix):
            # A strict hop after a group of routers may be reached through the group (4.3.4.1).
            known = node.ted.source
            outside = known.routers - known.routers_at(state.within) - known.routers_at(hop.prefix)
            request = replace(request, avoid_routers=request.avoid_routers | outside)
            self._routing.expand(request, done, insist=True)
        else:
            done(route_to_neighbor(self.node, request))

    def _expand(
        self, state: PathState, hop: Hop, request: PathRequest, lsp: Lsp | None, done: Routed
    ) -> None:
        """A link that has failed the LSP stays out. One under maintenance beats none."""
        node, failed = self.node, lsp.expansion.excluded if lsp and lsp.expansion else {}
        try:
            check_objectives(request.objectives, state.policy, node)
        except Refusal as refusal:
            done(refusal)
            return
        insist = bool(hop.objective) or not all([it.best_effort for it in hop.bounds])
        since = lsp.expansion.cranking_since if lsp and lsp.expansion else None
        came_by = state.neighbor.local if state.neighbor else None
        needed, wanted = still_excluded(node, failed), excluded_links(node, failed)

        def ask(avoided: frozenset[LinkId], then: Routed) -> None:
            asked = replace(request, avoid_links=avoided) if avoided else request
            self._routing.expand(asked, then, insist=insist, since=since, came_by=came_by)

        def heard(route: Route | Refusal) -> None:
            if isinstance(route, Refusal) and needed != wanted:
                ask(needed, done)
            else:
                done(route)

        ask(wanted, heard)

    def _found(self, state: PathState, done: Routed, route: Route | Refusal) -> None:
        if self._lsps.waiting.get(state.path.key) is state:
            del self._lsps.waiting[state.path.key]
            if isinstance(route, Refusal) or (state.interface and state.interface.up):
                done(_with_exrs(route, state.next_hop) if isinstance(route, Route) else route)


def _with_exrs(route: Route, hop: Hop | None) -> Route:
    """A loose hop that is left to a later router keeps its exclusions (RFC 4874 4.2)."""
    if not (hop and hop.loose and hop.exclude):
        return route
    first = list(takewhile(lambda it: not it[0] & LOOSE, split_route(route.hops)))
    strict = b"".join(first)
    rest = route.hops[len(strict) :]
    return replace(route, hops=strict + encode_exrs(hop.exclude) + rest) if rest else route


def demands(state: PathState) -> object:
    """What a route depends on."""
    path, options = state.path, state.path.options
    attribute = options.attribute
    return (
        (state.next_hop, state.explicit, state.beyond, path.bandwidth),
        (attribute.setup_priority, attribute.hold_priority, attribute.affinities),
        (options.shared, options.exclusions, options.bidirectional, options.link_end),
    )


def _elsewhere(state: PathState) -> list[Address]:
    """The routers before this one and after the next hop."""
    path, key = state.path, state.path.key
    later = filter(None, map(node_of, split_route(state.beyond)))
    return [
        *(key.sender, path.options.previous_hop.address, key.session.destination),
        *recorded_addresses(split_route(path.record_route)),
        *(it.address for it in later if not it.host_bits),
    ]
