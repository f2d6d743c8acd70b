"""Making room on a link: an LSP goes at once, or is given time to move if it asks (RFC 5712)."""

from functools import partial

from rsvpd.signaling.lsr.bidirectional import naming_way_back
from rsvpd.signaling.lsr.errors import Errors, about_link
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.state import Direction, Fault, Lsp, Node
from rsvpd.signaling.state.notices import Overbooked
from rsvpd.wire.rsvp.errors import PREEMPTED, SOFT_PREEMPTION


class Preemption:
    def __init__(
        self, node: Node, lifecycle: Lifecycle, reconciler: Reconciler, errors: Errors
    ) -> None:
        self.node, self._lifecycle, self._reconciler = node, lifecycle, reconciler
        self._errors = errors

    def overbooked(self, notice: Overbooked) -> None:
        pool = notice.pool
        while victim := pool.victim(notice.priority, notice.spared):
            if not isinstance(lsp := victim.holder, Lsp):
                pool.release(victim)
                continue
            way = lsp.forward if victim is lsp.forward.booking else lsp.reverse
            assert way
            if victim.soft and lsp.reservation and self.node.config.soft_preemption_timeout:
                self._ask_to_leave(lsp, way, pool.name)
            else:
                self._remove(lsp, way, pool.name)

    def _ask_to_leave(self, lsp: Lsp, way: Direction, link: str) -> None:
        """It goes on forwarding, with no bandwidth (6.1)."""
        node, state = self.node, lsp.path_state
        interface = lsp.route.interface if lsp.route and way is lsp.forward else state.interface
        assert interface
        way.preempted = True
        self._reconciler.reconcile(lsp)
        reason = f"its bandwidth on {link} was preempted, and it has time to move"
        self._errors.notify(lsp, about_link(SOFT_PREEMPTION, interface, lsp.key.sender, reason))
        when = node.now + node.config.soft_preemption_timeout
        node.timers.set(way, when, partial(self._timed_out, lsp, link))

    def _timed_out(self, lsp: Lsp, link: str, way: Direction) -> None:
        if way.preempted:
            self._remove(lsp, way, link)

    def _remove(self, lsp: Lsp, way: Direction, link: str) -> None:
        named = () if way is lsp.forward else naming_way_back(lsp.path_state)
        reason = f"its bandwidth on {link} was preempted"
        self._lifecycle.fail(lsp, Fault(PREEMPTED, self.node.router_id, reason, named))
