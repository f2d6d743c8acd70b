"""Computing a tunnel's LSP: its first segment, and what the hops after that are asked."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.config.values import diversity_of
from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, Diversity, InPlace, Itinerary, PathRequest, Question
from rsvpd.paths.topology import LinkId
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.headend.bounds import Leg, legs_of, remote_hops
from rsvpd.signaling.headend.sender import sender_path
from rsvpd.signaling.headend.states import State
from rsvpd.signaling.headend.tunnel import Origin, SetupFailed, Tunnel, TunnelLsp
from rsvpd.signaling.lsr.crankback import excluded_links, links_to_leave, still_excluded
from rsvpd.signaling.lsr.requests import check_objectives, request_for
from rsvpd.signaling.lsr.routes import NotFound, route_as_told, route_to_neighbor, stored_hops
from rsvpd.signaling.lsr.routing import Routed, Routing
from rsvpd.signaling.state import Fault, LspTable, Node, Route
from rsvpd.units import SECOND, format_bandwidth
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import read_route
from rsvpd.wire.rsvp.intserv import bits_per_second, rate_within
from rsvpd.wire.rsvp.path import Path

Find: TypeAlias = Callable[[PathRequest, Routed], None]
Done: TypeAlias = Callable[[TunnelLsp, Path], None]


class _Search(Struct, frozen=True):
    lsp: TunnelLsp
    done: Done
    path: Path
    request: PathRequest
    find: Find


class Setup:
    def __init__(self, node: Node, lsps: LspTable, routing: Routing) -> None:
        self.node, self._lsps, self._routing = node, lsps, routing

    def compute(self, lsp: TunnelLsp, done: Done) -> None:
        """Give the LSP its route and its hops, and call `done`; or else announce why not."""
        node = self.node
        if lsp.state is not State.COMPUTING:
            return
        try:
            search = self._search_for(lsp, done)
        except ValueError as error:
            if not self._wait(lsp, done):
                self._refuse(lsp, Refusal(errors.NO_ROUTE, str(error)))
        except Refusal as refusal:
            self._refuse(lsp, refusal)
        else:
            if self._resume(lsp, search.request, search.path):
                done(lsp, search.path)
            elif not self._wait(lsp, done):
                excluded = excluded_links(node, lsp.tunnel.excluded) | search.request.avoid_links
                self._ask(search, replace(search.request, avoid_links=excluded))

    def _search_for(self, lsp: TunnelLsp, done: Done) -> _Search:
        """Raises `Refusal`, or ValueError for a name that the topology lacks."""
        node, config, directory = self.node, lsp.config, self.node.ted.directory
        if _is_passed_over(lsp, node.now):
            raise Refusal(errors.NO_ROUTE, "that path has just failed its probes")
        lsp.legs = legs_of(config, directory, node.addresses, lsp.tunnel.round.thrift)
        lsp.signalled, active = lsp.terms, lsp.tunnel.active
        held = [far for far, until in lsp.tunnel.avoided.items() if until > node.now]
        lsp.avoided = tuple(Exclusion("link", Prefix.host(it), desired=True) for it in held)
        if lsp.diverse and active and (active.crossing or active.config.path or config.path):
            lsp.apart = _apart_from(node, active, lsp.diverse)
        path = sender_path(node, lsp, directory.resolve(config.to, config.is_ipv6))
        if config.server and not lsp.fell_back:
            request = self._whole(lsp, path)
            find: Find = partial(self._routing.ask, config.server, at_once=config.at_once)
        elif lsp.dictated:
            request, find = self._whole(lsp, path), partial(self._as_dictated, lsp)
        else:
            request, find = self._first_leg(lsp, path), partial(self._locally, lsp)
        if (lsp.legs[0].loose or config.server) and not lsp.dictated:
            check_objectives(request.objectives, node.config.policy, node)
        kinds = lsp.diverse if lsp.slot else not lsp.trial and lsp.tunnel.partner_of(lsp.option)
        if kinds and not lsp.apart:
            find = partial(self._one_of_two, lsp, diversity_of(kinds), find)
        if barred := self._under_maintenance(lsp.tunnel):
            request = replace(request, avoid_links=request.avoid_links | barred)
        return _Search(lsp, done, path, request, find)

    def _under_maintenance(self, tunnel: Tunnel) -> frozenset[LinkId]:
        active = tunnel.active
        if not (active and active.route and tunnel.may_stay):
            return frozenset()
        if request := active.reroute_request:  # the others may be back in service: they will say
            return links_to_leave(self.node, active.route, request)
        return excluded_links(self.node, {})

    def _first_leg(self, lsp: TunnelLsp, path: Path) -> PathRequest:
        first, *later = lsp.legs
        hop = Hop(first.address, bounds=first.bounds + lsp.config.limits)
        request = request_for(self.node, self._lsps, path, hop, [leg.address for leg in later])
        is_link = request.is_link or lsp.tunnel.origin is Origin.BYPASS
        return replace(request, objectives=first.objectives or (Metric.TE,), is_link=is_link)

    def _whole(self, lsp: TunnelLsp, path: Path) -> PathRequest:
        """A server finds all of the path, so no other router is asked anything."""
        config, end = lsp.config, lsp.legs[-1].address
        aims = (() if it.objectives == config.objective else it.objectives for it in lsp.legs)
        via = [
            Hop(leg.address, leg.loose, own[0] if own else None, leg.bounds)
            for leg, own in zip(lsp.legs, aims, strict=True)
        ]
        if not any(hop.objective or hop.bounds for hop in via):
            lsp.legs = [Leg(end, True, config.objective, ())]
        if via[-1] == Hop(end, loose=True):
            via.pop()
        request = request_for(self.node, self._lsps, path, Hop(end, bounds=config.limits), ())
        down = frozenset(self.node.ted.own_links_down())  # which it may not know
        if request.is_link:  # PCEP cannot say so, and it must not ride on itself
            down |= {it.id for it in self.node.ted.topology().links.values() if it.adjacency}
        aim = config.objective or (Metric.TE,)
        request = replace(request, subject=(lsp.tunnel.name, lsp.slot), in_place=_in_place(lsp))
        return replace(request, objectives=aim, via=tuple(via), avoid_links=down)

    def _as_dictated(self, lsp: TunnelLsp, request: PathRequest, done: Routed) -> None:
        """The server has judged the path, by values that we may lack."""
        tunnel = lsp.tunnel
        known = tunnel.delegated_to, tunnel.creator, *tunnel.config.server
        server = next(filter(None, known), lsp.stored.server if lsp.stored else None)
        done(route_as_told(self.node, request, Itinerary(request.stops, server=server)))

    def _locally(self, lsp: TunnelLsp, request: PathRequest, done: Routed) -> None:
        if (leg := lsp.legs[0]).loose:
            insist = bool(leg.objectives) or not all(it.best_effort for it in request.bounds)
            self._routing.expand(request, done, insist=insist, since=lsp.since)
        else:
            done(route_to_neighbor(self.node, request))

    def _one_of_two(
        self, lsp: TunnelLsp, diversity: Diversity, alone: Find, request: PathRequest, done: Routed
    ) -> None:
        """A path that leaves room for a standby if any does; or the standby's own."""
        config, active = lsp.config, lsp.tunnel.active
        servers = () if lsp.fell_back else config.server
        choose = partial(self._routing.choose, servers, at_once=config.at_once)

        def beside(route: Route, then: Routed) -> None:
            via = read_route([route.hops], self.node.codes)
            fixed = PathRequest(request.source, request.to, ipv6=request.ipv6, via=via)
            choose(Question((fixed, replace(request, in_place=None)), diversity), 1, then)

        if lsp.slot and active and active.route:
            beside(active.route, done)
            return

        def hear(route: Route | Refusal) -> None:
            lsp.paired = isinstance(route, Route)
            if isinstance(route, Route):
                alone(request, partial(improve, route))
            elif _is_silence(route):
                done(route)
            else:
                alone(request, done)

        def improve(paired: Route, best: Route | Refusal) -> None:
            """The cheapest pair need not hold the best path, though that has a partner too."""
            if isinstance(best, Route) and best.hops != paired.hops:
                beside(best, lambda other: done(best if isinstance(other, Route) else paired))
            else:
                done(paired)

        choose(Question((request, request), diversity), 0, hear)

    def _resume(self, lsp: TunnelLsp, request: PathRequest, path: Path) -> bool:
        """Take the route of the last life, so that the routers on the way see no change."""
        if stored := lsp.stored:
            route = self._routing.as_repaired(request, path)
            route = route or self._routing.as_before(request, stored.segment, stored.server)
            if route and (hops := stored_hops(self.node, stored.beyond)) is not None:
                lsp.route, lsp.hops = route, list(hops)
        return lsp.route is not None

    def _wait(self, lsp: TunnelLsp, done: Done) -> bool:
        """The LSP of the last life goes on carrying traffic while the topology comes back."""
        node = self.node
        if patient := bool(lsp.stored) and node.settling_until > node.now:
            node.timers.set(lsp, node.now + SECOND // 4, partial(self.compute, done=done))
        return patient

    def _ask(self, search: _Search, request: PathRequest) -> None:
        search.find(request, partial(self._heard, search, request))

    def _heard(self, search: _Search, request: PathRequest, route: Route | Refusal) -> None:
        node, lsp = self.node, search.lsp
        if lsp.state is not State.COMPUTING:
            return
        if isinstance(route, Route):
            self._take(search, route)
        elif _is_silence(route) and lsp.config.fallback == "local" and not lsp.fell_back:
            lsp.fell_back = True
            lsp.tunnel.note(node, "retry", f"looks for a path by itself: {route}")
            self.compute(lsp, search.done)
        elif request != search.request and not _is_silence(route):  # a link that refused beats none
            lsp.tunnel.round.too_wide |= bool(_suggested(lsp, route))
            own = still_excluded(node, lsp.tunnel.excluded) | search.request.avoid_links
            less_fussy = own if own < request.avoid_links else search.request.avoid_links
            self._ask(search, replace(request, avoid_links=less_fussy))
        elif less := _suggested(lsp, route):
            lsp.bandwidth = less
            lsp.tunnel.note(node, "retry", f"asks for {format_bandwidth(less)} instead: {route}")
            self.compute(lsp, search.done)
        else:
            self._refuse(lsp, route)

    def _take(self, search: _Search, route: Route) -> None:
        node, lsp = self.node, search.lsp
        lsp.route, tunnel = route, lsp.tunnel
        if not (served := (lsp.config.server or lsp.dictated) and route.segment.server):
            lsp.hops = remote_hops(lsp.config, lsp.legs, route, tunnel.round.spent)
        open_ended = route.crossing or any(hop.loose for hop in lsp.hops)
        fixed = served or (tunnel.must_move and not open_ended)
        if fixed and tunnel.may_stay and not lsp.slot and _is_in_use(lsp, route):
            node.announce(SetupFailed(lsp, None))
            return
        for hop in lsp.hops:
            if spent := [bound.metric for bound in hop.bounds if bound.limit < 0]:
                target = node.ted.directory.name(hop.address)
                reason = f"nothing of the {spent[0]} bound is left for the route to {target}"
                self._refuse(lsp, Refusal(node.codes.out_of_bounds, reason))
                return
        search.done(lsp, search.path)

    def _refuse(self, lsp: TunnelLsp, refusal: Refusal) -> None:
        self.node.announce(SetupFailed(lsp, Fault.of(refusal, self.node.router_id)))


def _is_passed_over(lsp: TunnelLsp, now: int) -> bool:
    """Traffic is waiting, so the first round goes on to a secondary that may work."""
    tunnel = lsp.tunnel
    if lsp.slot or tunnel.failures or tunnel.disproved.get(lsp.config.path, 0) <= now:
        return False
    later = any(lsp.option < it <= tunnel.round.last for it in tunnel.distinct_options)
    return later and tunnel.is_failing


def _apart_from(node: Node, active: TunnelLsp, kinds: tuple[str, ...]) -> tuple[Exclusion, ...]:
    """An XRO that keeps a standby off what an LSP has recorded, in any area (RFC 4874 1.1)."""
    trace = active.audit(node).trace
    if not trace.whole or not all(it.address for it in trace.hops):
        raise Refusal(errors.NO_ROUTE, "the route in use was not recorded, so none can differ")
    hops = [Prefix.host(it.address) for it in trace.hops[1:] if it.address]
    apart = [Exclusion("link", it) for it in hops]
    apart += [Exclusion("node", it) for it in hops[:-1] if "node" in kinds]
    return (*apart, *(Exclusion("srlg", it) for it in hops if "srlg" in kinds))


def _in_place(lsp: TunnelLsp) -> InPlace | None:
    """All of the LSP in use, if the new one can share its bandwidth (RFC 5440 7.10)."""
    active = lsp.tunnel.active
    if not (active and active.route and active.config.style == lsp.config.style == "se"):
        return None
    recorded = [it for it in active.routers[1:] if it]
    asked = [it.remote for it in active.route.segment.links] + [it.address for it in active.hops]
    return InPlace(tuple(recorded or asked), active.bandwidth)


def _is_silence(refusal: Refusal) -> bool:
    return isinstance(refusal, NotFound) and refusal.verdict.cause is Cause.UNANSWERED


def _is_in_use(lsp: TunnelLsp, route: Route) -> bool:
    active = lsp.tunnel.active
    alike = active and (active.bandwidth, active.option) == (lsp.bandwidth, lsp.option)
    current = active.route if active and alike else None
    return current is not None and current.hops == route.hops


def _suggested(lsp: TunnelLsp, refusal: Refusal) -> int | None:
    """A lesser bandwidth that would work, if the tunnel has said that it would take one."""
    least = lsp.config.min_bandwidth or lsp.bandwidth
    for fault in refusal.verdict.faults if isinstance(refusal, NotFound) else ():
        if fault.constraint == "bandwidth" and least <= (fault.nearest or 0) < lsp.bandwidth:
            return bits_per_second(rate_within(int(fault.nearest or 0)))
    return None
