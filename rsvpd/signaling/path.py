"""Path state: admission, sending, repair, refresh, timeout and removal.

An LSP exists here only once it has a route and its bandwidth, so a refused Path leaves nothing
behind, and a refused change leaves the LSP as it was. The ingress is a transit router whose Path
comes from its own head end, and whose errors go there.
"""

from collections.abc import Callable, Iterable

from rsvpd.address import is_ipv6
from rsvpd.paths.topology import Link
from rsvpd.signaling import transmit
from rsvpd.signaling.admission import Claim
from rsvpd.signaling.blame import avoid_until, blamed_link
from rsvpd.signaling.branches import change_previous_hop, drop_branch
from rsvpd.signaling.faults import fault_of, notify, send_refusal, tell_unmet
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import (
    Binding,
    Fault,
    Kept,
    Lsp,
    Offer,
    Owner,
    Route,
    claim_of,
    lifetime,
    share_of,
    token_of,
)
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.offer import examine, loops
from rsvpd.signaling.placement import Placement
from rsvpd.signaling.resv import Reservations
from rsvpd.signaling.routing import Routing
from rsvpd.signaling.switching import Switching
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND, format_bandwidth
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.grammar import (
    Path,
    Reservation,
)
from rsvpd.wire.rsvp.objects import (
    ErrorSpec,
    SessionAttribute,
)

FIRST_RESEND = SECOND
_ANSWER_TIME, _ANSWER_STEP = 20 * SECOND, SECOND // 2
_MOST_REPAIRS = 8  # at a time


class Paths:
    def __init__(self, node: Node, routing: Routing, watch: Callable[[Lsp], None]) -> None:
        """`watch` hears of news about a segment that this router expanded."""
        self.node = node
        self._watch = watch
        self.placement = Placement(node, routing, self._admit, self.refuse)
        self.rescue: Callable[[Lsp], bool] = lambda lsp: False  # onto a bypass
        self.revert: Callable[[Neighbor], None] = lambda neighbor: None  # and off those to it
        self._switching = Switching(node, self.fail)
        self.resv = Reservations(
            node,
            self._switching,
            reschedule=self._reschedule,
            changed=self._reserved,
            fail=self.fail,
        )

    def originate(self, offer: Offer, route: Route, owner: Owner) -> Lsp:
        """Start an LSP here, or change its Path. Raises `Refusal`."""
        return self._admit(offer, route, owner)

    def reexamine(self, lsp: Lsp) -> None:
        """Apply a changed policy or value to an LSP, and send what differs."""
        offer = lsp.offer
        if lsp not in self.node.lsps:
            return
        if offer.interface and offer.neighbor and not offer.sender:
            try:
                self.node.lsps.update(
                    lsp,
                    examine(
                        self.node,
                        lsp.path,
                        offer.interface,
                        offer.neighbor,
                        offer.data,
                        offer.stamp,
                    ),
                )
            except Refusal as refusal:
                self.fail(lsp, fault_of(self.node, refusal))
                return
        self.send(lsp)
        if lsp.reservation:
            self._reserved(lsp)

    def outdate(self, lsp: Lsp) -> None:
        """Something has changed that can wait for a refresh."""
        lsp.outdated = True
        self._reschedule(lsp)

    def lose_upstream(self, lsp: Lsp) -> None:
        """A protected LSP stays, since a bypass may be about to bring it (RFC 4090 7.2)."""
        if (
            lsp.path.protected
            and lsp.reservation
            and not (lsp.offer.sender or lsp.path.bidirectional)
        ):
            lsp.refresh(self.node.now)
        else:
            self.disown(lsp)

    def detour(self, lsp: Lsp, route: Route, reservation: Reservation) -> None:
        """Put an LSP's packets on a bypass, or back. `send` then tells its neighbours."""
        node = self.node
        node.delivery.drop(lsp.sent_path)
        node.lsps.forget_resv(lsp)
        node.lsps.set_route(lsp, route)
        if not route.sender:
            route.interface.pool.reserve(lsp, claim_of(lsp.path))
        lsp.sent_path, lsp.reservation, lsp.recovering = None, reservation, False
        lsp.resv_expires = node.now + lifetime(node.refresh_interval)
        if lsp.owner:
            node.defer(lsp.owner.rerouted)
        elif next_hop := lsp.next_hop:
            self._switching.bind(lsp, lsp.forward, next_hop, self._bound_on_bypass)

    def back_up(self, lsp: Lsp) -> None:
        """Its backup has changed."""
        if lsp.owner:
            self.node.defer(lsp.owner.rerouted)
        else:
            self._switching.back_up(lsp)

    def _bound_on_bypass(self, lsp: Lsp) -> None:
        if lsp.sent_path:
            self.resv.advertise(lsp)

    def fail(self, lsp: Lsp, fault: Fault, *, tear: bool = True) -> None:
        """The LSP cannot go on as it is: route its segment again, or end it and say why."""
        if lsp in self.node.lsps and not self.repair(lsp, fault, tear=tear):
            notify(self.node, lsp, fault, ErrorSpec.PATH_STATE_REMOVED)
            self.remove(lsp, tear=tear)

    def remove(self, lsp: Lsp, carried: Iterable[bytes] = (), *, tear: bool = True) -> None:
        node = self.node
        if lsp not in node.lsps:
            return
        if tear and lsp.route:
            transmit.send_path_tear(node, lsp, lsp.route, carried)
        node.delivery.drop(lsp.sent_path)
        for branch in lsp.branches:
            drop_branch(node, lsp, branch)
        self.resv.withdraw(lsp, tell=False)
        self._release_way_back(lsp)
        node.lsps.set_route(lsp, None)
        node.lsps.remove(lsp)
        node.timers.cancel(lsp)
        node.lsp_changed(lsp)
        if self.placement.waiting.get(lsp.key) is lsp.offer:
            del self.placement.waiting[lsp.key]

    def disown(self, lsp: Lsp) -> None:
        """End an LSP of our own accord, and tell both neighbours."""
        if lsp.egress:
            transmit.send_resv_tear(self.node, lsp)
        else:
            fault = Fault(errors.NO_ROUTE, self.node.router_id)
            notify(self.node, lsp, fault, ErrorSpec.PATH_STATE_REMOVED)
        self.remove(lsp)

    def preempt(self, interface: Interface, priority: int = -1, spared: object = None) -> None:
        """End the weakest LSPs until the interface is no longer overbooked."""
        while victim := interface.pool.victim(priority, spared):
            if isinstance(victim, Kept):
                interface.pool.release(victim)
                continue
            reason = f"its bandwidth on {interface.name} was preempted"
            self.fail(victim, Fault(errors.PREEMPTED, self.node.router_id, reason))

    def consider(self, offer: Offer, lsp: Lsp | None) -> None:
        """A new Path, or a changed one. Raises `Refusal`."""
        self.placement.waiting.pop(offer.path.key, None)
        if not offer.ahead:
            self._admit(offer, None)
        elif lsp and lsp.route and _demands(lsp.offer) == _demands(offer):
            self._admit(offer, lsp.route)  # an expansion stays put
        else:
            self.placement.find(offer, lsp)

    def _admit(self, offer: Offer, route: Route | None, owner: Owner | None = None) -> Lsp:
        node, path = self.node, offer.path
        claim = claim_of(path)
        lsp = node.lsps.get(path.key)
        moved = lsp is None or route is not lsp.route
        if route and moved:
            if is_ipv6(route.peer.address) != is_ipv6(path.key.session.destination):
                raise Refusal(errors.BAD_ERO, "its next hop is not of its own address family")
            _check_room(route.interface, path, claim)
        back = offer.interface if path.bidirectional else None
        if back:
            _check_room(back, path, claim)
        if lsp is None:
            lsp = Lsp(offer, owner, Binding())
            node.lsps.add(lsp)
        else:
            if lsp.route and not (
                route and (lsp.route.interface, lsp.route.peer) == (route.interface, route.peer)
            ):
                self._leave(lsp, tear=True)
            same = lsp.offer.neighbor is offer.neighbor
            if same and lsp.offer.stamp >> 32 not in (0, offer.stamp >> 32):
                node.delivery.drop(lsp.sent_resv)  # it has restarted, and needs the Resv again
            if lsp.path.bidirectional and back is not lsp.offer.interface:
                self._release_way_back(lsp)
            node.lsp_changed(lsp)  # as it was, since it may no longer ask for protection
            change_previous_hop(node, lsp, offer)
        if back:
            back.pool.reserve(lsp, claim)
        if path.bidirectional and not lsp.reverse and route:
            lsp.reverse = Binding(self.resv.own_label(lsp), None, True) if owner else Binding()
        if not owner:
            lsp.refresh(node.now)
        if route and moved:
            node.lsps.set_route(lsp, route)
            route.interface.pool.reserve(lsp, claim)
            if not (owner or lsp.reservation):
                lsp.resv_expires = min(
                    lsp.resv_expires,
                    max(node.now + _answer_time(path), self._recovering_until(lsp)),
                )
            lsp.suggested, lsp.unmet = (), route.segment.unmet
            if lsp.unmet:
                tell_unmet(self.node, lsp)
        self.send(lsp)
        if path.attribute.flags & SessionAttribute.REEVALUATE and lsp in node.lsps.expanded:
            lsp.suggested = ()
            self._watch(lsp)
        return lsp

    def _recovering_until(self, lsp: Lsp) -> int:
        """A next hop that knows nothing of our restart answers only when its refresh is due."""
        node = self.node
        return node.recovering_until if node.kept and token_of(lsp.key) in node.kept else 0

    def _release_way_back(self, lsp: Lsp) -> None:
        if lsp.path.bidirectional and lsp.offer.interface:
            lsp.offer.interface.pool.release(lsp)
        if lsp.reverse and not (lsp in self.node.lsps and lsp.sent_path and lsp.sent_path.kept):
            self._switching.release(lsp, lsp.reverse)

    def send(self, lsp: Lsp) -> None:
        """Build both messages, and send those that differ from the last."""
        node = self.node
        lsp.outdated = False
        back = lsp.way_back if lsp.reverse else None
        # An upstream label must work before it is given out (RFC 3473 3.1).
        if lsp.route and not (
            lsp.reverse and back and not self._switching.bind(lsp, lsp.reverse, back, self.send)
        ):
            out, too_large = transmit.build_path(node, lsp, lsp.route)
            if not (lsp.sent_path and lsp.sent_path.kept and lsp.sent_path.body == out.body):
                node.delivery.drop(lsp.sent_path)
                lsp.sent_path = out
                node.delivery.keep(out)
            if too_large:
                notify(self.node, lsp, Fault(errors.RRO_TOO_LARGE, node.router_id))
                lsp.outdated = True  # so that each refresh says it again (RFC 3209 4.4.3)
        if lsp.egress:
            self.resv.originate(lsp)
        else:
            self.resv.bind(lsp)
        self._reschedule(lsp)
        node.lsp_changed(lsp)

    def _leave(self, lsp: Lsp, *, tear: bool) -> None:
        """Part from the next hop. The previous hop keeps its label while we find another."""
        if tear and lsp.route:
            transmit.send_path_tear(self.node, lsp, lsp.route)
        self.node.lsps.set_route(lsp, None)
        self.node.delivery.drop(lsp.sent_path)
        self.resv.drop_reservation(lsp)
        lsp.sent_path, lsp.patience, lsp.refresh_at = None, 0, NEVER
        lsp.resv_expires = self.node.now + _answer_time(lsp.path) if lsp.sent_resv else NEVER

    def repair(self, lsp: Lsp, fault: Fault, *, tear: bool) -> bool:
        """Route a segment of our own choosing again, around the link that failed it."""
        node = self.node
        link: Link | None = None
        if lsp.route and lsp in node.lsps.expanded:
            link = blamed_link(node, lsp.route, fault)
        avoid = tuple((link_id, until) for link_id, until in lsp.avoid if until > node.now)
        if link is None or len(avoid) >= _MOST_REPAIRS:
            return False
        lsp.avoid = (*avoid, (link.id, avoid_until(node, link)))
        text = f"routing its segment again, around {node.ted.directory.link_name(link)}"
        node.report_limited(
            "repair", node.lsp_name(lsp.key), f"{node.lsp_name(lsp.key)}: {text}", warning=False
        )
        self._leave(lsp, tear=tear)
        self._reschedule(lsp)
        try:
            self.placement.find(lsp.offer, lsp, fault)
        except Refusal as refusal:
            self.fail(lsp, fault_of(self.node, refusal))
        return True

    def lose_previous_hop(self, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
        """A branch takes its place, if one asks the same."""
        heirs = [
            branch
            for branch in lsp.branches
            if branch.offer.interface
            and branch.offer.interface.up
            and _demands(branch.offer) == _demands(lsp.offer)
        ]
        if not heirs or lsp.path.bidirectional:
            self.remove(lsp, carried)
            return
        drop_branch(self.node, lsp, heirs[-1])
        self.node.lsps.update(lsp, heirs[-1].offer)
        lsp.path_expires = heirs[-1].expires
        self.reexamine(lsp)

    def _reserved(self, lsp: Lsp) -> None:
        """Preemption waits for this: an LSP that is refused further on must cost no other."""
        if lsp.route:
            self.preempt(lsp.route.interface, lsp.path.attribute.setup_priority, share_of(lsp.path))
        if lsp.path.bidirectional and lsp.offer.interface:
            self.preempt(lsp.offer.interface, lsp.path.attribute.setup_priority, share_of(lsp.path))
        self.node.lsp_changed(lsp)
        if lsp.owner:
            self.node.defer(lsp.owner.reserved)
        if lsp.owner or lsp in self.node.lsps.expanded:
            self._watch(lsp)

    def _reschedule(self, lsp: Lsp) -> None:
        """An unanswered Path is resent early, at doubling intervals (RFC 2205 3.7, rule 6)."""
        node = self.node
        interval = node.refresh_interval
        unanswered = lsp.route is not None and lsp.reservation is None
        if lsp.refresh_at > node.now + 3 * interval // 2 or (lsp.patience and not unanswered):
            lsp.patience = min(2 * lsp.patience or FIRST_RESEND, interval) if unanswered else 0
            if 0 < lsp.patience < interval / 2:
                lsp.refresh_at = node.now + lsp.patience
            elif lsp.outdated or self._learns_from(lsp):
                lsp.refresh_at = node.now + int(interval * node.random.uniform(0.5, 1.5))
            else:
                lsp.refresh_at = NEVER
        node.timers.set(lsp, min(lsp.path_expires, lsp.resv_expires, lsp.refresh_at), self._wake)

    def _learns_from(self, lsp: Lsp) -> bool:
        return bool(lsp.offer.recording and (lsp.owner or lsp in self.node.lsps.expanded))

    def _wake(self, lsp: Lsp) -> None:
        node = self.node
        if lsp.path_expires <= node.now:
            node.counters.timeouts["path"] += 1
            name = node.lsp_name(lsp.key)
            node.report_limited("timeout", name, f"{name}: the previous hop stopped refreshing it")
            self.lose_previous_hop(lsp)
            return
        if lsp.resv_expires <= node.now:
            node.counters.timeouts["reservation"] += lsp.reservation is not None
            silence = "stopped refreshing it" if lsp.reservation else "does not answer"
            fault = Fault(errors.NO_ROUTE, node.router_id, f"the next hop {silence}")
            if lsp.owner:
                self.fail(lsp, fault)
            elif not self.repair(lsp, fault, tear=True):
                notify(self.node, lsp, fault)
                self.resv.withdraw(lsp)
            if lsp not in node.lsps:
                return
        if lsp.refresh_at <= node.now:
            self._refresh(lsp)
        self._reschedule(lsp)

    def _refresh(self, lsp: Lsp) -> None:
        lsp.refresh_at = NEVER
        sent = lsp.sent_path
        if lsp.outdated:
            self.send(lsp)
        if sent and sent is lsp.sent_path and not (lsp.reservation or sent.stamp):
            self.node.delivery.send(sent)
        if self._learns_from(lsp):
            self._watch(lsp)  # what its RRO says is still so

    def refuse(self, neighbor: Neighbor, path: Path, fault: Fault | None) -> None:
        """Answer a Path with an error. An LSP that has a route stays as it was."""
        assert fault
        lsp = self.node.lsps.get(path.key)
        if lsp and not lsp.route and not lsp.egress and not loops(self.node, path):
            self.remove(lsp)
        kept = lsp and lsp in self.node.lsps and lsp.offer.neighbor is neighbor
        flags = 0 if kept else ErrorSpec.PATH_STATE_REMOVED
        send_refusal(self.node, neighbor, path.message, self.node.lsp_name(path.key), fault, flags)


def _answer_time(path: Path) -> int:
    """It shrinks along the way, so that the router next to a dead one is the first to speak."""
    return max(_ANSWER_TIME - (255 - path.ttl) * _ANSWER_STEP, _ANSWER_TIME // 2)


def _check_room(interface: Interface, path: Path, claim: Claim) -> None:
    free = interface.pool.available(path.attribute.setup_priority, claim.share)
    if claim.bandwidth > free:
        lack = f"{format_bandwidth(free)} free, not {format_bandwidth(claim.bandwidth)}"
        raise Refusal(errors.NO_BANDWIDTH, f"{interface.name} has {lack}")


def _demands(offer: Offer) -> object:
    """What a route and its admission depend on."""
    attribute = offer.path.attribute
    priorities = attribute.setup_priority, attribute.hold_priority
    return (
        offer.ahead,
        offer.path.tspec.rate,
        priorities,
        attribute.affinities,
        offer.path.shared,
        offer.path.exclusions,
        offer.path.bidirectional,
    )
