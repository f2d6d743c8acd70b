"""One attempt at an LSP for a tunnel: its first segment, then its Path."""

from functools import partial

from msgspec.structs import replace

from rsvpd.metrics import Metric
from rsvpd.paths.request import PathRequest
from rsvpd.signaling.lsp import Fault, Offer, Owner, Route
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.promise import legs_of, remote_hops
from rsvpd.signaling.recording import agree_to_record
from rsvpd.signaling.routing import Routing, avoided, check_objectives, request_for
from rsvpd.signaling.tunnel import Attempt
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import Hop
from rsvpd.wire.rsvp.grammar import Path


class Setup:
    def __init__(self, node: Node, routing: Routing, paths: Paths) -> None:
        self.node = node
        self._routing, self._paths = routing, paths

    def begin(self, attempt: Attempt, owner: Owner) -> None:
        """It ends in `attempt.lsp`, or in a call to `owner.failed`."""
        node, tunnel, config = self.node, attempt.tunnel, attempt.config
        try:
            if config.server:
                raise Refusal(errors.NO_ROUTE, "this version cannot ask a path server")
            try:
                attempt.legs = legs_of(
                    config, node.ted.directory, node.addresses, tunnel.round.thrift
                )
            except ValueError as error:
                raise Refusal(errors.NO_ROUTE, str(error)) from None
            first = attempt.legs[0]
            path = tunnel.path(node, attempt, node.ted.directory.resolve(config.to))
            later = [leg.address for leg in attempt.legs[1:]]
            hop = Hop(first.address, bounds=first.bounds + config.limits)
            request = replace(
                request_for(node, path, hop, later),
                objectives=first.objectives or (Metric.TE,),
                avoid_links=avoided(node, tunnel.avoid.items()),
            )
            if first.loose:
                check_objectives(request.objectives, node.config.policy, node)
            self._route(attempt, owner, path, request)
        except Refusal as refusal:
            self._refuse(owner, refusal)

    def resignal(self, attempt: Attempt, flags: int = 0) -> None:
        """Build an LSP's Path anew, and send it if it differs. Raises `Refusal`."""
        lsp = attempt.lsp
        if lsp and lsp.route and lsp.owner:
            path = attempt.tunnel.path(self.node, attempt, lsp.key.session.destination, flags)
            self._paths.originate(self._offer(attempt, path), lsp.route, lsp.owner)

    def _route(self, attempt: Attempt, owner: Owner, path: Path, request: PathRequest) -> None:
        first = attempt.legs[0]
        insist = bool(first.objectives) or any(not bound.best_effort for bound in request.bounds)
        routed = partial(self._routed, attempt, owner, path, request)
        self._routing.find(request, routed, loose=first.loose, insist=insist)

    def _routed(
        self,
        attempt: Attempt,
        owner: Owner,
        path: Path,
        request: PathRequest,
        route: Route | Refusal,
    ) -> None:
        tunnel = attempt.tunnel
        if tunnel.pending is not attempt:
            return
        if isinstance(route, Refusal) and request.avoid_links:  # a link that refused beats none
            self._route(attempt, owner, path, replace(request, avoid_links=frozenset()))
            return
        try:
            if isinstance(route, Refusal):
                raise route
            attempt.route = route
            attempt.hops = remote_hops(attempt.config, attempt.legs, route, tunnel.round.spent)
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
        beyond = tuple(subobject for hop in attempt.hops for subobject in hop.encode(codes))
        return Offer(path, None, b"", policy, agree_to_record(path, policy, codes), beyond=beyond)

    def _refuse(self, owner: Owner, refusal: Refusal) -> None:
        fault = Fault(refusal.error, self.node.router_id, str(refusal))
        self.node.defer(partial(owner.failed, fault))
