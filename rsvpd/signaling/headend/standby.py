"""Secondary paths that are signalled in advance, to take over from the LSP in use at once."""

from rsvpd.config.tunnel import PathOption
from rsvpd.config.values import diversity_of
from rsvpd.paths.request import Question
from rsvpd.paths.together import shared_by
from rsvpd.signaling.headend.crankback import crank_back
from rsvpd.signaling.headend.reconcile import TunnelReconciler
from rsvpd.signaling.headend.rounds import LAST_RETRY, Rounds, retry_interval
from rsvpd.signaling.headend.states import ON_ITS_WAY, Trigger
from rsvpd.signaling.headend.tunnel import Tunnel, TunnelLsp
from rsvpd.signaling.headend.wording import describe_route, tell
from rsvpd.signaling.lsr.reoptimization import asked_again
from rsvpd.signaling.lsr.routes import present_state
from rsvpd.signaling.lsr.routing import Routing
from rsvpd.signaling.state import Fault, LspTable, Node, Route
from rsvpd.wire.rsvp.errors import Refusal


class Standbys:
    def __init__(
        self,
        node: Node,
        table: LspTable,
        routing: Routing,
        reconciler: TunnelReconciler,
        rounds: Rounds,
    ) -> None:
        self.node, self._table, self._routing = node, table, routing
        self._reconciler, self._rounds = reconciler, rounds

    def provide(self, tunnel: Tunnel) -> None:
        """Make the standbys agree with the tunnel's settings, once it is at rest."""
        if tunnel.must_move:
            return
        wanted = tunnel.standby_slots
        for slot, standby in list(tunnel.standbys.items()):
            has = PathOption(tunnel.config_of(standby), True, standby.diverse)
            if slot not in wanted or has != tunnel.options[slot]:
                self._reconciler.tear_down(standby)
        for slot in wanted:
            if slot not in tunnel.standbys:
                standby = self._reconciler.launch_standby(tunnel, slot)
                self.node.timers.set(standby, self.node.now + LAST_RETRY, self._timed_out)

    def renew(self, tunnel: Tunnel) -> None:
        """The LSP in use takes another way now."""
        for standby in [it for it in tunnel.standbys.values() if it.diverse]:
            self._reconciler.tear_down(standby)
        tunnel.standby_failures = 0
        self.provide(tunnel)

    def review(self, tunnel: Tunnel) -> None:
        """A forwarding adjacency under one of two may have moved onto the other's way."""
        if any(self._overlaps(tunnel.active, it) for it in tunnel.standbys.values()):
            self.renew(tunnel)
        self.provide(tunnel)

    def _overlaps(self, active: TunnelLsp | None, standby: TunnelLsp) -> bool:
        routes = [it.route for it in (active, standby) if it and it.route and standby.diverse]
        if len(routes) < 2 or not any(k.adjacency for it in routes for k in it.segment.links):
            return False
        one, other = (present_state(self.node, route) for route in routes)
        topology, diversity = self.node.ted.topology(), diversity_of(standby.diverse)
        return bool(one and other and shared_by(topology, one.links, other.links, diversity))

    def reserved(self, standby: TunnelLsp) -> None:
        node, tunnel = self.node, standby.tunnel
        if standby.state in ON_ITS_WAY:
            self._reconciler.move(standby, Trigger.HELD)
            node.timers.cancel(standby)
            tunnel.standby_failures = 0
            tunnel.path_troubles.pop(standby.slot, None)
            tunnel.note(node, "standby", f"has a standby: {describe_route(node, standby)}")

    def failed(self, standby: TunnelLsp, fault: Fault) -> None:
        node, tunnel = self.node, standby.tunnel
        trouble = tunnel.path_troubles[standby.slot] = tell(node, standby, fault)
        probed = standby.measured and standby.measured.suspect
        elsewhere = standby.crossing or probed or (fault.error and fault.error.asks_to_reroute)
        worth_another = crank_back(node, standby, fault) and elsewhere
        self._reconciler.tear_down(standby)
        if worth_another:
            self.provide(tunnel)
            return
        which = f" on secondary {standby.slot}" * (len(tunnel.standby_slots) > 1)
        tunnel.note(node, "standby", f"has no standby{which}: {trouble.text}", warning=True)
        when = node.now + retry_interval(tunnel.standby_failures)
        tunnel.standby_failures += 1
        node.timers.set((self, tunnel), when, lambda _: self.provide(tunnel))
        if standby.route is None and tunnel.active:
            self._make_room(tunnel.active)

    def _make_room(self, active: TunnelLsp) -> None:
        """The LSP in use may stand in the way, where two other paths would be diverse."""
        route, config, kinds = active.route, active.config, active.tunnel.partner_of(active.option)
        if not (route and active.lsp and kinds) or route.crossing:
            return

        def heard(first: Route | Refusal) -> None:
            if (
                isinstance(first, Route)
                and first.hops != route.hops
                and active.tunnel.active is active
            ):
                self._rounds.seek_better(active.tunnel)

        request = asked_again(self.node, self._table, active.lsp, route, active.tunnel.excluded)
        pair = Question((request, request), diversity_of(kinds))
        servers = () if active.fell_back else config.server
        self._routing.choose(servers, pair, 0, heard, at_once=config.at_once)

    def _timed_out(self, standby: TunnelLsp) -> None:
        if standby.state in ON_ITS_WAY:
            self.failed(standby, Fault(None, self.node.router_id, "no Resv came for it"))
