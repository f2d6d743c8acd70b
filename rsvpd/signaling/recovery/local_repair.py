"""The point of local repair (RFC 4090 6.4, 6.5): when a next hop fails, LSPs take their bypasses.

The packets of all of them move first. Their messages follow, in turn.
"""

from functools import partial

from msgspec.structs import replace

from rsvpd.address import Address, ip_of, is_ipv6
from rsvpd.signaling.actions import Divert
from rsvpd.signaling.lsr.admission import share_of
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Fault, Lsp, LspTable, Node, Route, lifetime
from rsvpd.signaling.state.notices import LinkLost, LspChanged, NeighborRestarted, NeighborSilent
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp.errors import LOCALLY_REPAIRED, NO_ROUTE
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY
from rsvpd.wire.rsvp.resv import Reservation

_PACKETS_FIRST = 50 * MILLISECOND


class LocalRepair:
    def __init__(
        self,
        node: Node,
        lsps: LspTable,
        delivery: Delivery,
        errors: Errors,
        reconciler: Reconciler,
        lifecycle: Lifecycle,
    ) -> None:
        self.node, self._lsps, self._delivery = node, lsps, delivery
        self._errors, self._reconciler, self._lifecycle = errors, reconciler, lifecycle
        self._repaired: list[Lsp] = []  # and not yet signalled

    def link_lost(self, lost: LinkLost) -> None:
        for lsp in self._lsps.leaving(lost.interface, lost.neighbor):
            self._repair(lsp)

    def neighbor_silent(self, silent: NeighborSilent) -> None:
        """It may only be restarting, but a bypass costs nothing."""
        node, neighbor = self.node, silent.neighbor
        divert = partial(Divert, neighbor.way.interface, neighbor.address)
        node.actions.append(divert(True))
        for lsp in self._lsps.leaving(neighbor.interface, neighbor):
            self._repair(lsp)
        node.defer(lambda: node.actions.append(divert(False)))

    def neighbor_restarted(self, restarted: NeighborRestarted) -> None:
        """A merge point that has restarted knows its LSPs only by the way they came before."""
        for link in list(self.node.adjacencies.values()):
            for lsp in self._lsps.leaving(link):
                if lsp.backup and lsp.backup.left and not lsp.backup.round_node:
                    (route, reservation), path = lsp.backup.left, lsp.path
                    room = route.interface.pool.admits(
                        path.bandwidth, LOWEST_PRIORITY, share_of(path)
                    )
                    if route.peer is restarted.neighbor and room:
                        self._detour(lsp, route, reservation)

    def lsp_changed(self, notice: LspChanged) -> None:
        """An LSP that was on a bypass before our restart takes one again, as soon as it is up."""
        lsp, route = notice.lsp, notice.lsp.route
        if not (route and route.granted):
            return
        if lsp.backup:
            lsp.route, lsp.reservation = replace(route, granted=None), route.granted
            self._repair(lsp)
        else:
            self.node.timers.set((self, lsp), self.node.settling_until, self._give_up)

    def _give_up(self, timer: tuple[object, Lsp]) -> None:
        lsp = timer[1]
        if lsp.route and lsp.route.granted:
            reason = f"the bypass round {lsp.route.interface.name} has not come back"
            self._lifecycle.fail(lsp, Fault(NO_ROUTE, self.node.router_id, reason))

    def _repair(self, lsp: Lsp) -> None:
        node, backup, old, granted = self.node, lsp.backup, lsp.route, lsp.reservation
        link = backup.bypass if backup else None
        if not (backup and link and link.peer and old and granted) or old.sender:
            return
        sender, peer = self._another_address(lsp.key.sender, old), node.peer(link.peer)
        route = Route(link, peer, link.link, old.request, old.segment, False, old.hops, sender)
        lsp.backup = replace(backup, left=(old, granted))
        self._detour(
            lsp, route, replace(granted, label=backup.label, record_route=backup.record_route)
        )
        if not self._repaired:
            node.timers.set(self, node.now + _PACKETS_FIRST, self._signal_all)
        self._repaired.append(lsp)

    def _detour(self, lsp: Lsp, route: Route, reservation: Reservation) -> None:
        self._lsps.set_route(lsp, route)
        lsp.sent_path = self._delivery.keep(lsp.sent_path, None)
        lsp.reservation = reservation
        lsp.resv_expires = self.node.now + lifetime(self.node.refresh_interval)
        self._reconciler.reconcile_forwarding(lsp)

    def _another_address(self, sender: Address, old: Route) -> Address:
        """A head end must not go by the same address on its bypass (RFC 4090 6.1.1)."""
        node = self.node
        if (own := node.address_like(sender)) != sender:
            return own
        held = (ip_of(own.address) for it in node.interfaces.values() for own in it.addresses)
        others = (it for it in (ip_of(old.link.local), *held) if is_ipv6(it) == is_ipv6(sender))
        return next((it for it in others if it != sender), sender)

    def _signal_all(self, _: object) -> None:
        repaired, self._repaired = self._repaired, []
        self.node.each(repaired, self._signal)

    def _signal(self, lsp: Lsp) -> None:
        if lsp.on_bypass:
            self._reconciler.reconcile(lsp)
            self._errors.tell(lsp, LOCALLY_REPAIRED)
