"""Paths that wait for a route: what each asks of it, and what follows from the answer."""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from rsvpd.signaling.blame import avoided, naming
from rsvpd.signaling.faults import fault_of
from rsvpd.signaling.lsp import (
    Fault,
    Lsp,
    Offer,
    Route,
    token_of,
)
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.offer import elsewhere
from rsvpd.signaling.requests import check_objectives, request_for
from rsvpd.signaling.routing import Routing
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import take_hop
from rsvpd.wire.rsvp.grammar import (
    LspKey,
    Path,
)

_RETRY = SECOND // 4


class Placement:
    def __init__(
        self,
        node: Node,
        routing: Routing,
        admit: Callable[[Offer, Route], object],
        refuse: Callable[[Neighbor, Path, Fault | None], None],
    ) -> None:
        self.node = node
        self.waiting: dict[LspKey, Offer] = {}
        self._routing, self._admit, self._refuse = routing, admit, refuse

    def find(self, offer: Offer, lsp: Lsp | None, cause: Fault | None = None) -> None:
        """Raises `Refusal`. `cause` is what broke the route that the LSP had."""
        node = self.node
        hop, _ = take_hop(offer.ahead, node.codes)
        request = request_for(
            node, offer.path, hop, elsewhere(offer) if hop.loose or offer.within else ()
        )
        # A strict hop after a group of routers may be reached through the group (RFC 3209 4.3.4.1).
        across = (
            offer.within
            if offer.within and not (hop.loose or node.ted.links_to(hop.prefix))
            else None
        )
        if across:
            outside = (
                node.ted.source.routers
                - node.ted.source.routers_at(across)
                - node.ted.source.routers_at(hop.prefix)
            )
            request = replace(request, avoid_routers=request.avoid_routers | outside)
        if hop.loose:
            check_objectives(request.objectives, offer.policy, node)
            request = replace(request, avoid_links=avoided(node, lsp.avoid if lsp else ()))
        insist = bool(hop.objective or across) or any(
            [not bound.best_effort for bound in hop.bounds]
        )
        self.waiting[offer.path.key] = offer
        kept = node.kept.get(token_of(offer.path.key)) if node.kept and not lsp else None
        done = partial(self._routed, offer, cause)
        if kept and kept.hops and hop.loose:
            if route := self._routing.as_before(request, kept.hops, kept.server):
                done(route)
                return
            if self._retry_later(offer):
                return
        self._routing.find(request, done, loose=hop.loose or bool(across), insist=insist)

    def _retry_later(self, offer: Offer) -> bool:
        """Just after a restart, the way of an LSP that we had may not be back yet."""
        node, key = self.node, offer.path.key

        def retry(_: object) -> None:
            try:
                if self.waiting.get(key) is offer:
                    self.find(offer, node.lsps.get(key))
            except Refusal as refusal:
                self._routed(offer, None, refusal)

        if patient := node.settling_until > node.now and token_of(key) in node.kept:
            node.timers.set(key, node.now + _RETRY, retry)
        return patient

    def _routed(self, offer: Offer, cause: Fault | None, route: Route | Refusal) -> None:
        if self.waiting.get(offer.path.key) is not offer:
            return
        if isinstance(route, Refusal) and not cause and self._retry_later(offer):
            return
        del self.waiting[offer.path.key]
        assert offer.interface and offer.neighbor
        try:
            if isinstance(route, Refusal):
                raise route
            if offer.interface.up:
                self._admit(offer, route)
        except Refusal as refusal:
            # If a repair finds no way at all, what broke the segment is the better news.
            telling = cause is None or refusal.error == self.node.codes.out_of_bounds
            fault = naming(fault_of(self.node, refusal), offer.ahead)
            self._refuse(offer.neighbor, offer.path, fault if telling else cause)
