"""Looking for a better path for a tunnel: when the topology changes, and from time to time."""

from functools import partial

from rsvpd.paths.request import FoundPath
from rsvpd.signaling.headend.reconcile import TunnelReconciler
from rsvpd.signaling.headend.rounds import Rounds
from rsvpd.signaling.headend.standby import Standbys
from rsvpd.signaling.headend.supervision import Supervision
from rsvpd.signaling.headend.survey import Surveys
from rsvpd.signaling.headend.tunnel import ReviewDue, Tunnel, TunnelChanged, TunnelLsp
from rsvpd.signaling.lsr.reoptimization import TedSettled, asked_again
from rsvpd.signaling.lsr.routes import recognized
from rsvpd.signaling.lsr.routing import Routing
from rsvpd.signaling.state import LspTable, Node
from rsvpd.wire.rsvp.objects import SessionAttribute


class TunnelReview:
    def __init__(
        self,
        node: Node,
        table: LspTable,
        routing: Routing,
        reconciler: TunnelReconciler,
        rounds: Rounds,
        standbys: Standbys,
        supervision: Supervision,
        surveys: Surveys,
    ) -> None:
        self._surveys = surveys
        self.node, self._table, self._routing, self._reconciler = node, table, routing, reconciler
        self._rounds, self._standbys, self._supervision = rounds, standbys, supervision

    def ted_settled(self, settled: TedSettled) -> None:
        def review(tunnel: Tunnel) -> None:
            for lsp in tunnel.lsps:
                lsp.route = recognized(self.node, lsp.route)
                if lsp.lsp:
                    lsp.lsp.route = recognized(self.node, lsp.lsp.route)
            if settled.returned and (tunnel.excluded or tunnel.creator):
                settled.pardon(tunnel.excluded)
                self.node.announce(TunnelChanged(tunnel))  # its server may be keeping it off them
            active = tunnel.active
            if (
                not active
                or active.must_leave
                or active.violations
                or settled.affects(active.route)
            ):
                if _is_news(tunnel, settled):
                    self._review(tunnel)
                if tunnel.active:
                    self._supervision.judge(tunnel.active)
            self._standbys.review(tunnel)
            if settled.cheaper and tunnel.active and tunnel.active.option:
                self._rounds.seek_better(tunnel)  # its primary may be back
            elif settled.cheaper:
                self._surveys.review(tunnel, news=True)

        self.node.each(list(self._rounds.tunnels.values()), review)

    def review_due(self, due: ReviewDue) -> None:
        tunnel = due.tunnel
        self._review(tunnel)
        if due.periodic and (active := tunnel.active):
            self._surveys.review(tunnel)
            served = active.route and active.route.segment.server and not tunnel.delegated_to
            # What its own XRO rules out, no router on the way will call preferable.
            if served or active.avoided or active.bandwidth < active.wanted.bandwidth:
                self._rounds.start(tunnel)
            if any(hop.loose for hop in active.hops):
                self._reconciler.resignal(active, SessionAttribute.REEVALUATE)  # RFC 4736 6.3.1
                self._reconciler.resignal(active)

    def _review(self, tunnel: Tunnel) -> None:
        active = tunnel.active
        route = active and active.lsp and active.lsp.route
        served = tunnel.delegated_to or (route and route.segment.server)
        if tunnel.pending:
            tunnel.round.overtaken = True
        elif tunnel.must_move:
            self._rounds.start(tunnel)
        elif (
            route and route.crossing and self.node.ted.source.routers_at(route.crossing.hop.prefix)
        ):
            self._rounds.seek_better(tunnel)  # its loose hop has come into view
        elif active and active.lsp and route and route.expanded and not served:
            request = asked_again(self.node, self._table, active.lsp, route, tunnel.excluded)
            self._routing.look_for_better(route, request, partial(self._reviewed, active))

    def _reviewed(self, lsp: TunnelLsp, better: FoundPath | None) -> None:
        if better and lsp is lsp.tunnel.active:
            self._rounds.seek_better(lsp.tunnel)


def _is_news(tunnel: Tunnel, settled: TedSettled) -> bool:
    """What a round's own LSPs have booked and freed is no reason for another round."""
    if not tunnel.must_move:
        return True
    tunnel.round.links = tunnel.round.links or settled.before
    return not settled.is_only_booking(tunnel.round.links)
