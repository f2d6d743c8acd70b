"""Derive, then reconcile: the one place where an LSP's inputs have their consequences.

An event only changes an input of the LSP, and then calls `reconcile`. That works out what should
hold, and each step applies only what differs:

    the Path heard, the route ─► the bookings ─► the Path to send
    the Resv heard, a backup  ─► the label    ─► the Resv to send

Nothing in the first row depends on the second, so a Resv needs only `reconcile_reservation`.
"""

from functools import partial

from rsvpd.signaling.lsr.admission import book
from rsvpd.signaling.lsr.bidirectional import reconcile_way_back
from rsvpd.signaling.lsr.egress import reservation_at_egress
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.flowspec import granted
from rsvpd.signaling.lsr.messages import path_message
from rsvpd.signaling.lsr.switching import Switching
from rsvpd.signaling.lsr.upstream import Upstream
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Direction, Lsp, Node, notices
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND
from rsvpd.wire.rsvp.errors import RRO_TOO_LARGE
from rsvpd.wire.rsvp.objects import ResvConfirm

FIRST_RESEND = SECOND


class Reconciler:
    def __init__(
        self,
        node: Node,
        delivery: Delivery,
        switching: Switching,
        upstream: Upstream,
        errors: Errors,
    ) -> None:
        self.node, self._delivery, self._switching = node, delivery, switching
        self._upstream, self._errors = upstream, errors
        self._on_timer = self._wake  # one bound method for all the timers, not one each

    def reconcile(self, lsp: Lsp) -> None:
        """Make the bookings, the forwarding and both neighbours agree with an LSP's inputs."""
        lsp.outdated, confirm = False, None
        self._book(lsp)
        one_way = not (lsp.options.bidirectional or lsp.reverse)
        if one_way or reconcile_way_back(lsp, self._switching, self.reconcile):
            self._keep_path(lsp)
        if lsp.egress and lsp.alive:
            label = lsp.forward.label = self._switching.null_label(lsp)
            lsp.reservation = reservation_at_egress(self.node, lsp, label)
            if self.node.config.confirm_reservations and not lsp.sent_resv:
                confirm = ResvConfirm(self.node.address_like(lsp.key.sender))
        self.reconcile_reservation(lsp, confirm)

    def reconcile_reservation(
        self, lsp: Lsp, confirm: ResvConfirm | None = None, *, heard: bool = False
    ) -> None:
        """`heard` says that a Resv has just come."""
        node, options = self.node, lsp.options
        if lsp.reservation:
            self._preempt_for(lsp, lsp.forward, heard)
            if lsp.reverse:
                self._preempt_for(lsp, lsp.reverse, heard)
            if lsp.ingress and confirm:
                self._upstream.confirm(lsp, confirm)
            elif not lsp.ingress and (lsp.egress or self._install_label(lsp, confirm)):
                self._upstream.answer(lsp, confirm)
            if heard and _teaches(lsp):  # an RRO that a repair has kept may be long out of date
                node.announce(notices.RecordConfirmed(lsp))
            if lsp.route and (lsp.ingress or lsp.route.expanded):
                node.announce(notices.LspReserved(lsp))
        elif lsp.resv_expires == NEVER:  # while another is awaited, the previous hop keeps ours
            self._switching.release(lsp, lsp.forward)
            self._upstream.withdraw(lsp)
        if options.protected or options.bidirectional or options.link_end:
            node.announce(notices.LspChanged(lsp))
        self._schedule(lsp)

    def reconcile_forwarding(self, lsp: Lsp) -> None:
        """Only where its packets go, for when that cannot wait for any message to be built."""
        self._book(lsp)
        if lsp.ingress:
            self.node.announce(notices.LspRerouted(lsp))
        elif lsp.reservation and self._install_label(lsp):
            self._label_installed(lsp)

    def outdate(self, lsp: Lsp) -> None:
        """Something has changed that can wait for a refresh."""
        lsp.outdated = True
        self._schedule(lsp)

    def _book(self, lsp: Lsp) -> None:
        route = lsp.route
        book(lsp, lsp.forward, route.interface if route and route.takes_its_link else None)

    def _keep_path(self, lsp: Lsp) -> None:
        node, route, wanted = self.node, lsp.route, None
        if route and not route.granted:
            wanted = path_message(node, lsp, route)
            fits = self._delivery.fits(route.peer, len(wanted.body), True)
            if lsp.options.records_route and not fits:
                wanted = path_message(node, lsp, route, record=False)
                self._errors.tell(lsp, RRO_TOO_LARGE)
                lsp.outdated = True  # so that each refresh says it again (RFC 3209 4.4.3)
        lsp.sent_path = self._delivery.keep(lsp.sent_path, wanted)

    def _preempt_for(self, lsp: Lsp, direction: Direction, heard: bool) -> None:
        """Only once the Resv has come: what is refused further on must cost no other LSP."""
        booking = direction.booking
        if booking and booking.pool.overbooked and (heard or granted(lsp) >= booking.bandwidth):
            priority = lsp.options.attribute.setup_priority
            self.node.announce(notices.Overbooked(booking.pool, priority, booking.share))

    def _install_label(self, lsp: Lsp, confirm: ResvConfirm | None = None) -> bool:
        """A label is installed before it is advertised."""
        route, reservation = lsp.route, lsp.reservation
        assert route and reservation
        then = partial(self._upstream.answer, confirm=confirm) if confirm else self._label_installed
        via = route.interface.way_to(route.peer)
        return self._switching.bind(lsp, lsp.forward, via, reservation.label, then)

    def _label_installed(self, lsp: Lsp) -> None:
        if lsp.sent_path:  # or it has been repaired, and its messages wait their turn
            self._upstream.answer(lsp)

    def _schedule(self, lsp: Lsp) -> None:
        """An unanswered Path is resent early, at doubling intervals (RFC 2205 3.7, rule 6)."""
        node, interval = self.node, self.node.refresh_interval
        unanswered = lsp.route is not None and lsp.reservation is None
        if lsp.refresh_at > node.now + 3 * interval // 2 or (lsp.patience and not unanswered):
            lsp.patience = min(2 * lsp.patience or FIRST_RESEND, interval) if unanswered else 0
            if 0 < 2 * lsp.patience < interval:
                lsp.refresh_at = node.now + lsp.patience
            elif lsp.outdated or _teaches(lsp):
                lsp.refresh_at = node.now + int(interval * node.random.uniform(0.5, 1.5))
            else:
                lsp.refresh_at = NEVER
        when = min(lsp.path_expires, lsp.resv_expires, lsp.refresh_at) if lsp.alive else NEVER
        node.timers.set(lsp, when, self._on_timer)

    def _wake(self, lsp: Lsp) -> None:
        node = self.node
        if min(lsp.path_expires, lsp.resv_expires) <= node.now:
            node.announce(notices.LspTimedOut(lsp))
        elif lsp.refresh_at <= node.now:
            self._refresh(lsp)
        node.defer(partial(self._schedule, lsp))

    def _refresh(self, lsp: Lsp) -> None:
        lsp.refresh_at, sent = NEVER, lsp.sent_path
        if lsp.outdated:
            self.reconcile(lsp)
        if sent and sent is lsp.sent_path and not (lsp.reservation or sent.stamp):
            self._delivery.send(sent)
        if _teaches(lsp):
            self.node.announce(notices.RecordConfirmed(lsp))


def _teaches(lsp: Lsp) -> bool:
    """Whether the TED learns from what it records."""
    return bool(lsp.path_state.recording and lsp.route and (lsp.ingress or lsp.route.expanded))
