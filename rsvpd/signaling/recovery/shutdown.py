"""A clean stop: leave so that the traffic goes round us, and no neighbour waits for a timeout."""

from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.neighbors.hello import Hellos
from rsvpd.signaling.state import LspTable
from rsvpd.wire.rsvp.errors import NODE_MAINTENANCE
from rsvpd.wire.rsvp.objects import SessionAttribute


class Shutdown:
    def __init__(
        self,
        lsps: LspTable,
        delivery: Delivery,
        hellos: Hellos,
        errors: Errors,
        lifecycle: Lifecycle,
        head_end: HeadEnd,
    ) -> None:
        self._lsps, self._delivery, self._hellos = lsps, delivery, hellos
        self._errors, self._lifecycle, self._head_end = errors, lifecycle, head_end

    def leave(self) -> None:
        """Head ends hear that they are to avoid us, and then neighbours that we are gone."""
        passing = (it for it in self._lsps if it.role == "transit")
        for lsp in {(it.key.sender, it.path_state.neighbor): it for it in passing}.values():
            self._errors.tell(lsp, NODE_MAINTENANCE)
        self._delivery.flush()
        told = self._hellos.say_goodbye()
        for tunnel in list(self._head_end.tunnels.values()):
            self._head_end.delete(tunnel)
        for lsp in self._lsps:
            # The merge point of a bypass round us must keep the LSP (RFC 4090 7.2).
            round_us = lsp.options.attribute.flags & SessionAttribute.NODE_PROTECTION
            bypassed = round_us and lsp.may_come_by_bypass and lsp.path_state.neighbor in told
            self._lifecycle.tear_down(lsp, tear=not bypassed)
