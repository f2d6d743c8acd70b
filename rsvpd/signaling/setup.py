"""One attempt at an LSP for a tunnel: its first segment, then its Path."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from msgspec.structs import replace

from rsvpd.config.values import diversity_of
from rsvpd.metrics import Metric
from rsvpd.paths.request import Cause, PathRequest, Question
from rsvpd.route import Hop
from rsvpd.signaling.blame import avoided
from rsvpd.signaling.lsp import Fault, Offer, Owner, Route
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.promise import Leg, legs_of, remote_hops
from rsvpd.signaling.recording import agree_to_record
from rsvpd.signaling.requests import check_objectives, request_for
from rsvpd.signaling.routing import NotFound, Routed, Routing
from rsvpd.signaling.tunnel import Attempt
from rsvpd.units import SECOND, format_bandwidth
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import encode_hops, read_route
from rsvpd.wire.rsvp.grammar import Path
from rsvpd.wire.rsvp.intserv import bits_per_second, rate_within
from rsvpd.wire.rsvp.objects import split_subobjects

Find: TypeAlias = Callable[[PathRequest, Routed], None]

NONE_BETTER = "there is none better"


class Setup:
    def __init__(self, node: Node, routing: Routing, paths: Paths) -> None:
        self.node = node
        self._routing, self._paths = routing, paths

    def begin(self, attempt: Attempt, owner: Owner) -> None:
        """It ends in `attempt.lsp`, or in a call to `owner.failed`."""
        node, tunnel, config = self.node, attempt.tunnel, attempt.config
        if attempt not in (tunnel.pending, tunnel.standby):
            return
        try:
            try:
                directory = node.ted.directory
                attempt.legs = legs_of(config, directory, node.addresses, tunnel.round.thrift)
                path = tunnel.path(node, attempt, directory.resolve(config.to, config.is_ipv6))
            except ValueError as error:
                if self._wait(attempt, owner):
                    return
                raise Refusal(errors.NO_ROUTE, str(error)) from None
            if config.server and not attempt.fell_back:
                request = self._whole(attempt, path)
                find: Find = partial(self._routing.ask, config.server, at_once=config.at_once)
            else:
                request, first = self._first_leg(attempt, path), attempt.legs[0]
                insist = bool(first.objectives) or any(not it.best_effort for it in request.bounds)
                find = partial(self._routing.find, loose=first.loose, insist=insist)
            if config.standby:
                find = partial(self._one_of_two, attempt, find)
            if attempt.legs[0].loose or config.server:
                check_objectives(request.objectives, node.config.policy, node)
            request = replace(request, avoid_links=avoided(node, tunnel.avoid.items()))
            if not (self._resume(attempt, owner, path, request) or self._wait(attempt, owner)):
                find(request, partial(self._routed, attempt, owner, path, request, find))
        except Refusal as refusal:
            self._refuse(owner, refusal)

    def resignal(self, attempt: Attempt, flags: int = 0) -> None:
        """Build an LSP's Path anew, and send it if it differs. Raises `Refusal`."""
        lsp = attempt.lsp
        if lsp and lsp.route and lsp.owner:
            try:
                path = attempt.tunnel.path(self.node, attempt, lsp.key.session.destination, flags)
            except ValueError:  # a name has gone from the topology, and the LSP stays as it is
                return
            self._paths.originate(self._offer(attempt, path), lsp.route, lsp.owner)

    def _wait(self, attempt: Attempt, owner: Owner) -> bool:
        """The LSP of the last life goes on carrying traffic while the topology comes back."""
        node = self.node
        if patient := bool(attempt.before) and node.settling_until > node.now:
            node.timers.set(attempt, node.now + SECOND // 4, lambda _: self.begin(attempt, owner))
        return patient

    def _resume(self, attempt: Attempt, owner: Owner, path: Path, request: PathRequest) -> bool:
        """Send the Path of the last life, so that the routers on the way see no change."""
        before = attempt.before
        route = before and self._routing.as_before(request, before.segment, before.server)
        if not (before and route):
            return False
        try:
            attempt.hops = list(
                read_route(
                    split_subobjects(bytes(4) + bytes.fromhex(before.beyond)), self.node.codes
                )
            )
        except (ValueError, IndexError):
            return False
        attempt.route = route
        attempt.lsp = self._paths.originate(self._offer(attempt, path), route, owner)
        return True

    def _one_of_two(
        self, attempt: Attempt, alone: Find, request: PathRequest, done: Routed
    ) -> None:
        """A path that leaves room for a standby if any does; or the standby's own."""
        config, primary = attempt.config, attempt.shadows and attempt.shadows.route
        servers, diversity = (
            () if attempt.fell_back else config.server,
            diversity_of(config.standby),
        )
        choose = partial(self._routing.choose, servers, at_once=config.at_once)
        if primary:
            fixed = PathRequest(
                request.source,
                request.to,
                ipv6=request.ipv6,
                via=read_route(primary.hops, self.node.codes),
            )
            choose(Question((fixed, replace(request, in_place=None)), diversity), 1, done)
            return

        def hear(route: Route | Refusal) -> None:
            silence = isinstance(route, NotFound) and route.verdict.cause is Cause.UNANSWERED
            if isinstance(route, Route) or silence:
                done(route)
            else:
                alone(request, done)

        choose(Question((request, request), diversity), 0, hear)

    def _first_leg(self, attempt: Attempt, path: Path) -> PathRequest:
        first, *later = attempt.legs
        # A server that gave the path has judged it, by values that we may lack.
        given = attempt.tunnel.steered and not first.loose
        hop = Hop(first.address, bounds=() if given else first.bounds + attempt.config.limits)
        request = request_for(self.node, path, hop, [leg.address for leg in later])
        return replace(request, objectives=first.objectives or (Metric.TE,))

    def _whole(self, attempt: Attempt, path: Path) -> PathRequest:
        """A server finds all of the path, so no other router is asked anything."""
        config, legs = attempt.config, attempt.legs
        via = [
            Hop(
                leg.address,
                leg.loose,
                own[0] if (own := leg.objectives) != config.objective and own else None,
                leg.bounds,
            )
            for leg in legs
        ]
        if not any(hop.objective or hop.bounds for hop in via):
            attempt.legs = [Leg(legs[-1].address, True, config.objective, ())]
        request = request_for(self.node, path, Hop(legs[-1].address, bounds=config.limits), ())
        plain = via[-1] == Hop(request.to, loose=True)
        return replace(
            request,
            objectives=config.objective or (Metric.TE,),
            via=tuple(via[: -1 if plain else None]),
        )

    def _routed(
        self,
        attempt: Attempt,
        owner: Owner,
        path: Path,
        request: PathRequest,
        find: Find,
        route: Route | Refusal,
    ) -> None:
        tunnel, config = attempt.tunnel, attempt.config
        if attempt not in (tunnel.pending, tunnel.standby):
            return
        unanswered = isinstance(route, NotFound) and route.verdict.cause is Cause.UNANSWERED
        if unanswered and config.fallback == "local" and not attempt.fell_back:
            attempt.fell_back = True
            tunnel.note(self.node, "retry", f"looks for a path by itself: {route}")
            self.begin(attempt, owner)
            return
        if isinstance(route, Refusal) and request.avoid_links and not unanswered:
            request = replace(request, avoid_links=frozenset())  # a link that refused beats none
            find(request, partial(self._routed, attempt, owner, path, request, find))
            return
        if less := _suggested(attempt, route):
            attempt.bandwidth = less
            tunnel.note(self.node, "retry", f"asks for {format_bandwidth(less)} instead: {route}")
            self.begin(attempt, owner)
            return
        try:
            if isinstance(route, Refusal):
                raise route
            attempt.route, active = route, tunnel.active
            current = active.route if active and active.bandwidth == attempt.bandwidth else None
            if config.server and route.segment.server:
                if current and current.hops == route.hops and not tunnel.must_move:
                    raise Refusal(errors.NO_ROUTE, NONE_BETTER)
            else:
                attempt.hops = remote_hops(config, attempt.legs, route, tunnel.round.spent)
            for hop in attempt.hops:
                for bound in (bound for bound in hop.bounds if bound.limit < 0):
                    target = self.node.ted.directory.name(hop.address)
                    reason = (
                        f"nothing of the {bound.metric} bound is left for the route to {target}"
                    )
                    raise Refusal(self.node.codes.out_of_bounds, reason)
            attempt.lsp = self._paths.originate(self._offer(attempt, path), route, owner)
        except Refusal as refusal:
            self._refuse(owner, refusal)

    def _offer(self, attempt: Attempt, path: Path) -> Offer:
        policy, codes = self.node.config.policy, self.node.codes
        beyond = encode_hops(attempt.hops, codes)
        return Offer(
            path, None, None, b"", policy, agree_to_record(path, policy, codes), beyond=beyond
        )

    def _refuse(self, owner: Owner, refusal: Refusal) -> None:
        error = None if str(refusal) == NONE_BETTER else refusal.error
        fault = Fault(error, self.node.router_id, str(refusal))
        self.node.defer(partial(owner.failed, fault))


def _suggested(attempt: Attempt, route: Route | Refusal) -> int | None:
    """A lesser bandwidth that would work, if the tunnel has said that it would take one."""
    least = attempt.config.min_bandwidth
    for fault in route.verdict.faults if least and isinstance(route, NotFound) else ():
        if (
            fault.constraint == "bandwidth"
            and (least or 0) <= (fault.nearest or 0) < attempt.bandwidth
        ):
            return bits_per_second(rate_within(int(fault.nearest or 0)))
    return None
