"""Helping a neighbour through its restart (RFC 3473 9.3, 9.5.3, RFC 5063 4.5.1)."""

from msgspec.structs import replace

from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.messages import recovery_path
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Lsp, LspTable, Neighbor, Node, lifetime
from rsvpd.signaling.state.notices import NeighborRestarted, NeighborSilent


class RestartHelper:
    def __init__(
        self, node: Node, lsps: LspTable, delivery: Delivery, lifecycle: Lifecycle
    ) -> None:
        self.node, self._lsps, self._delivery, self._lifecycle = node, lsps, delivery, lifecycle

    def neighbor_silent(self, silent: NeighborSilent) -> None:
        """As if it went on refreshing until it is back."""
        self._extend(silent.neighbor, silent.restart_time + lifetime(self.node.refresh_interval))

    def neighbor_restarted(self, restarted: NeighborRestarted) -> None:
        """A Resv waits for its Path, and a Path says which label it had."""
        arriving, leaving = self._extend(restarted.neighbor, restarted.recovery_time)
        for lsp in arriving:
            self._delivery.drop(lsp.sent_resv)
            # Its Path may have overtaken the Hello. A NACK will bring it again.
            self._lsps.set_path_state(lsp, replace(lsp.path_state, stamp=0))
        for lsp in leaving:
            self._lsps.forget_resv(lsp)
            self._delivery.drop(lsp.sent_path)
            lsp.recovering = lsp.reservation is not None
        self.node.each(leaving, self._lifecycle.reexamine)
        self.node.each(arriving if restarted.wants_recovery_path else (), self._remind)

    def _extend(self, neighbor: Neighbor, time: int) -> tuple[list[Lsp], list[Lsp]]:
        """Returns the LSPs that come from it, and those that go to it."""
        until, interface = self.node.now + time, neighbor.interface
        for lsp in (arriving := self._lsps.arriving(interface, neighbor)):
            lsp.path_expires = max(lsp.path_expires, until)
        for lsp in (leaving := self._lsps.leaving(interface, neighbor)):
            lsp.resv_expires = max(lsp.resv_expires, until if lsp.reservation else 0)
        return arriving, leaving

    def _remind(self, lsp: Lsp) -> None:
        if lsp.sent_resv and not lsp.sent_resv.kept and lsp.forward.installed:
            self._delivery.send(recovery_path(lsp))
