"""Path state: Path, PathErr and PathTear, admission, refresh and timeout.

An LSP exists here only once it has a route and its bandwidth, so a refused Path leaves nothing
behind, and a refused change leaves the LSP as it was. The ingress is a transit router whose Path
comes from its own head end, and whose errors go there.
"""

from collections.abc import Callable, Iterable
from functools import partial

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.paths.topology import Link
from rsvpd.signaling import transmit
from rsvpd.signaling.admission import Claim
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Fault, Lsp, Offer, Owner, Route, lifetime, share_of
from rsvpd.signaling.node import Node
from rsvpd.signaling.offer import elsewhere, examine, loops
from rsvpd.signaling.resv import Reservations
from rsvpd.signaling.routing import (
    Routing,
    avoid_until,
    avoided,
    blamed_link,
    check_objectives,
    naming,
    request_for,
    shun,
)
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND, format_bandwidth
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.explicit_route import take_hop
from rsvpd.wire.rsvp.grammar import (
    LspKey,
    Path,
    check_classes,
    passengers,
    required,
    sender_key,
)
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.objects import Class, ErrorSpec, RsvpHop, SessionAttribute

_FIRST_RESEND = SECOND
_ANSWER_TIME, _ANSWER_STEP = 20 * SECOND, SECOND // 2
_MOST_REPAIRS = 8  # at a time


class Paths:
    def __init__(self, node: Node, routing: Routing, watch: Callable[[Lsp], None]) -> None:
        """`watch` hears of news about a segment that this router expanded."""
        self.node = node
        self._routing = routing
        self._watch = watch
        self._waiting: dict[LspKey, Offer] = {}  # for a route
        self.resv = Reservations(
            node,
            reschedule=self._reschedule,
            changed=self._reserved,
            notify=self.notify,
            fail=self.fail,
        )

    def refreshed(self, interface: Interface, data: bytes) -> bool:
        """Take a Path that is byte for byte the last one, without reading it."""
        lsp = self.node.lsps.by_path.get(data)
        if lsp is None or lsp.offer.interface is not interface:
            return False
        interval = lsp.path.refresh_interval
        expires = self.node.now + lifetime(interval)
        # Too early for a refresh: the previous hop is resending because our Resv was lost.
        if lsp.sent_resv and _FIRST_RESEND // 2 <= expires - lsp.path_expires < interval * 0.45:
            transmit.send_upstream(self.node, lsp, lsp.sent_resv)
        lsp.path_expires = expires
        return True

    def receive_path(self, interface: Interface, datagram: Datagram, message: Message) -> None:
        node = self.node
        previous_hop = self._previous_hop(message)
        try:
            path = Path.read(message)
        except Refusal as refusal:
            self._send_refusal(interface, previous_hop, message, "a Path", self._fault(refusal), 0)
            return
        if message.ttl <= 1 and path.key.session.destination not in node.addresses:
            raise Malformed("ttl-expired", "a Path has no TTL left")
        if (waiting := self._waiting.get(path.key)) and waiting.data == datagram.payload:
            return
        try:
            if datagram.ttl != message.ttl and not interface.subnet_of(previous_hop):
                raise Refusal(errors.NON_RSVP_HOP, "its previous hop is not a neighbour")
            self._consider(examine(node, path, interface, datagram.payload))
        except Refusal as refusal:
            self._refuse(interface, path, self._fault(refusal))

    def receive_tear(self, interface: Interface, message: Message) -> None:
        check_classes(message)
        key, hop = sender_key(message), required(message, RsvpHop)
        lsp, waiting = self.node.lsps.get(key), self._waiting.get(key)
        if waiting and _came_by(waiting, interface, hop):
            del self._waiting[key]
        if lsp and _came_by(lsp.offer, interface, hop):
            self._lose_previous_hop(lsp, passengers(message))
        elif lsp and lsp.displaced and _came_by(lsp.displaced[0], interface, hop):
            lsp.displaced = None
        elif not waiting:
            raise Malformed("no-state", "a PathTear matches no Path from that neighbour")

    def receive_error(self, interface: Interface, source: Address, message: Message) -> None:
        check_classes(message)
        spec, lsp = required(message, ErrorSpec), self.node.lsps.get(sender_key(message))
        if not (lsp and lsp.route and lsp.route.leads_to(interface, source)):
            raise Malformed("no-state", "a PathErr matches no Path sent to that neighbour")
        carried = *message.pick(Class.EXPLICIT_ROUTE), *passengers(message)
        fault = Fault(Error(spec.code, spec.value), spec.node, objects=carried)
        self.node.counters.count_error("received", Error(spec.code, spec.value))
        if fault.error in (errors.LINK_MAINTENANCE, errors.NODE_MAINTENANCE):
            shun(self.node, lsp.route, fault)
        if spec.flags & ErrorSpec.PATH_STATE_REMOVED:
            self.fail(lsp, fault, tear=False)
        elif spec.code == Code.NOTIFY or not self._repair(lsp, fault, tear=True):
            self.notify(lsp, fault)

    def originate(self, offer: Offer, route: Route, owner: Owner) -> Lsp:
        """Start an LSP here, or change its Path. Raises `Refusal`."""
        return self._admit(offer, route, owner)

    def reexamine(self, lsp: Lsp) -> None:
        """Apply a changed policy or value to an LSP, and send what differs."""
        offer = lsp.offer
        if offer.interface:
            try:
                self.node.lsps.update(
                    lsp, examine(self.node, lsp.path, offer.interface, offer.data)
                )
            except Refusal as refusal:
                self.fail(lsp, self._fault(refusal))
                return
        self._send(lsp)
        if lsp.reservation:
            self._reserved(lsp)

    def notify(self, lsp: Lsp, fault: Fault, flags: int = 0) -> None:
        """Pass a fault toward the head end."""
        if lsp.owner:
            self.node.defer(partial(lsp.owner.failed if flags else lsp.owner.warned, fault))
        elif lsp.offer.interface and fault.error:
            fault = naming(fault, lsp.route.hops) if lsp.route else fault
            to, message = lsp.path.previous_hop.address, lsp.path.message
            self._send_refusal(
                lsp.offer.interface, to, message, self.node.lsp_name(lsp.key), fault, flags
            )

    def fail(self, lsp: Lsp, fault: Fault, *, tear: bool = True) -> None:
        """The LSP cannot go on as it is: route its segment again, or end it and say why."""
        if lsp in self.node.lsps and not self._repair(lsp, fault, tear=tear):
            self.notify(lsp, fault, ErrorSpec.PATH_STATE_REMOVED)
            self.remove(lsp, tear=tear)

    def remove(self, lsp: Lsp, carried: Iterable[bytes] = (), *, tear: bool = True) -> None:
        node = self.node
        if lsp not in node.lsps:
            return
        if tear and lsp.route:
            transmit.send_path_tear(node, lsp, lsp.route, carried)
        self.resv.withdraw(lsp, tell=False)
        node.lsps.set_route(lsp, None)
        node.lsps.remove(lsp)
        node.timers.cancel(lsp)
        if self._waiting.get(lsp.key) is lsp.offer:
            del self._waiting[lsp.key]

    def disown(self, lsp: Lsp) -> None:
        """End an LSP of our own accord, and tell both neighbours."""
        if lsp.egress:
            transmit.send_resv_tear(self.node, lsp)
        else:
            fault = Fault(errors.NO_ROUTE, self.node.router_id)
            self.notify(lsp, fault, ErrorSpec.PATH_STATE_REMOVED)
        self.remove(lsp)

    def preempt(self, interface: Interface, priority: int = -1, spared: object = None) -> None:
        """End the weakest LSPs until the interface is no longer overbooked."""
        while victim := interface.pool.victim(priority, spared):
            reason = f"its bandwidth on {interface.name} was preempted"
            self.fail(victim, Fault(errors.PREEMPTED, self.node.router_id, reason))

    def _consider(self, offer: Offer) -> None:
        lsp = self.node.lsps.get(offer.path.key)
        self._waiting.pop(offer.path.key, None)
        if not offer.ahead:
            self._admit(offer, None)
        elif lsp and lsp.route and _demands(lsp.offer) == _demands(offer):
            self._admit(offer, lsp.route)  # an expansion stays put
        else:
            self._find_route(offer, lsp)

    def _find_route(self, offer: Offer, lsp: Lsp | None, cause: Fault | None = None) -> None:
        node = self.node
        hop, _ = take_hop(offer.ahead, node.codes)
        request = request_for(node, offer.path, hop, elsewhere(offer))
        if hop.loose:
            check_objectives(request.objectives, offer.policy, node)
            request = replace(request, avoid_links=avoided(node, lsp.avoid if lsp else ()))
        insist = bool(hop.objective) or any(not bound.best_effort for bound in hop.bounds)
        self._waiting[offer.path.key] = offer
        self._routing.find(
            request, partial(self._routed, offer, cause), loose=hop.loose, insist=insist
        )

    def _routed(self, offer: Offer, cause: Fault | None, route: Route | Refusal) -> None:
        if self._waiting.get(offer.path.key) is not offer:
            return
        del self._waiting[offer.path.key]
        assert offer.interface
        try:
            if isinstance(route, Refusal):
                raise route
            if offer.interface.up:
                self._admit(offer, route)
        except Refusal as refusal:
            # If a repair finds no way at all, what broke the segment is the better news.
            telling = cause is None or refusal.error == self.node.codes.out_of_bounds
            fault = naming(self._fault(refusal), offer.ahead)
            self._refuse(offer.interface, offer.path, fault if telling else cause)

    def _admit(self, offer: Offer, route: Route | None, owner: Owner | None = None) -> Lsp:
        node, path = self.node, offer.path
        claim = Claim(path.attribute.hold_priority, path.tspec.bandwidth, share_of(path))
        lsp = node.lsps.get(path.key)
        moved = lsp is None or route is not lsp.route
        if route and moved:
            free = route.interface.pool.available(path.attribute.setup_priority, claim.share)
            if claim.bandwidth > free:
                lack = f"{format_bandwidth(free)} free, not {format_bandwidth(claim.bandwidth)}"
                raise Refusal(errors.NO_BANDWIDTH, f"{route.interface.name} has {lack}")
        if lsp is None:
            lsp = Lsp(offer, owner)
            node.lsps.add(lsp)
        else:
            if lsp.route and not (route and lsp.route.leads_to(route.interface, route.neighbor)):
                self._leave(lsp, tear=True)
            if not _came_by(lsp.offer, offer.interface, path.previous_hop):
                lsp.displaced = lsp.offer, lsp.path_expires
            node.lsps.update(lsp, offer)
        if not owner:
            lsp.path_expires = node.now + lifetime(path.refresh_interval)
        if route and moved:
            node.lsps.set_route(lsp, route)
            route.interface.pool.reserve(lsp, claim)
            if not (owner or lsp.reservation):
                lsp.resv_expires = min(lsp.resv_expires, node.now + _answer_time(path))
            lsp.suggested, lsp.unmet = (), route.segment.unmet
            if lsp.unmet:
                self.tell_unmet(lsp)
        self._send(lsp)
        if path.attribute.flags & SessionAttribute.REEVALUATE and lsp in node.lsps.expanded:
            lsp.suggested = ()
            self._watch(lsp)
        return lsp

    def tell_unmet(self, lsp: Lsp) -> None:
        assert lsp.route
        target = self.node.ted.directory.name(lsp.route.request.to)
        reason = f"the route to {target} is not within {', '.join(map(str, lsp.unmet))}"
        self.notify(lsp, Fault(self.node.codes.best_effort_only, self.node.router_id, reason))

    def _send(self, lsp: Lsp) -> None:
        """Build both messages, and send those that differ from the last."""
        node = self.node
        lsp.outdated = False
        if lsp.route:
            message, too_large = transmit.build_path(node, lsp, lsp.route)
            data = transmit.encode(node, lsp.route.interface, message)
            if data and data != lsp.sent_path:
                lsp.sent_path = data
                transmit.send_downstream(node, lsp, lsp.route, data)
            if too_large:
                self.notify(lsp, Fault(errors.RRO_TOO_LARGE, node.router_id))
                lsp.outdated = True  # so that each refresh says it again (RFC 3209 4.4.3)
        if lsp.egress:
            self.resv.originate(lsp)
        else:
            self.resv.advertise(lsp)
        self._reschedule(lsp)

    def _leave(self, lsp: Lsp, *, tear: bool) -> None:
        """Part from the next hop. The previous hop keeps its label while we find another."""
        if tear and lsp.route:
            transmit.send_path_tear(self.node, lsp, lsp.route)
        self.node.lsps.set_route(lsp, None)
        self.resv.drop_reservation(lsp)
        lsp.sent_path, lsp.patience, lsp.refresh_at = None, 0, NEVER
        lsp.resv_expires = self.node.now + _answer_time(lsp.path) if lsp.sent_resv else NEVER

    def _repair(self, lsp: Lsp, fault: Fault, *, tear: bool) -> bool:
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
            self._find_route(lsp.offer, lsp, fault)
        except Refusal as refusal:
            self.fail(lsp, self._fault(refusal))
        return True

    def _lose_previous_hop(self, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
        """After a repair two branches may meet here, and it may be the orphan that has ended."""
        offer, expires = lsp.displaced or (lsp.offer, 0)
        interface = offer.interface and self.node.interfaces.get(offer.interface.name)
        alike = _demands(offer) == _demands(lsp.offer)
        if expires <= self.node.now or not (interface and interface.up and alike):
            self.remove(lsp, carried)
            return
        self.node.lsps.update(lsp, replace(offer, interface=interface))
        lsp.displaced, lsp.path_expires = None, expires
        self.reexamine(lsp)

    def _reserved(self, lsp: Lsp) -> None:
        """Preemption waits for this: an LSP that is refused further on must cost no other."""
        if lsp.route:
            self.preempt(lsp.route.interface, lsp.path.attribute.setup_priority, share_of(lsp.path))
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
            lsp.patience = min(2 * lsp.patience or _FIRST_RESEND, interval) if unanswered else 0
            early = 0 < lsp.patience < interval / 2
            wait = lsp.patience if early else int(interval * node.random.uniform(0.5, 1.5))
            lsp.refresh_at = node.now + wait
        node.timers.set(lsp, lsp.deadline, self._wake)

    def _wake(self, lsp: Lsp) -> None:
        node = self.node
        if lsp.path_expires <= node.now:
            name = node.lsp_name(lsp.key)
            node.report_limited("timeout", name, f"{name}: the previous hop stopped refreshing it")
            self._lose_previous_hop(lsp)
            return
        if lsp.resv_expires <= node.now:
            silence = "stopped refreshing it" if lsp.reservation else "does not answer"
            fault = Fault(errors.NO_ROUTE, node.router_id, f"the next hop {silence}")
            if lsp.owner:
                self.fail(lsp, fault)
            elif not self._repair(lsp, fault, tear=True):
                self.notify(lsp, fault)
                self.resv.withdraw(lsp)
            if lsp not in node.lsps:
                return
        if lsp.refresh_at <= node.now:
            self._refresh(lsp)
        self._reschedule(lsp)

    def _refresh(self, lsp: Lsp) -> None:
        lsp.refresh_at = NEVER
        sent_path, sent_resv = lsp.sent_path, lsp.sent_resv
        if lsp.outdated:
            self._send(lsp)
        if lsp.route and sent_path and lsp.sent_path is sent_path:
            transmit.send_downstream(self.node, lsp, lsp.route, sent_path)
        if sent_resv and lsp.sent_resv is sent_resv:
            transmit.send_upstream(self.node, lsp, sent_resv)
        if lsp.offer.recording and (lsp.owner or lsp in self.node.lsps.expanded):
            self._watch(lsp)  # what its RRO says is still so

    def _refuse(self, interface: Interface, path: Path, fault: Fault | None) -> None:
        """Answer a Path with an error. An LSP that has a route stays as it was."""
        assert fault
        lsp = self.node.lsps.get(path.key)
        if lsp and not lsp.route and not lsp.egress and not loops(self.node, path):
            self.remove(lsp)
        kept = lsp and lsp in self.node.lsps and lsp.offer.interface is interface
        flags = 0 if kept else ErrorSpec.PATH_STATE_REMOVED
        name = self.node.lsp_name(path.key)
        self._send_refusal(interface, path.previous_hop.address, path.message, name, fault, flags)

    def _send_refusal(
        self, interface: Interface, to: Address, path: Message, name: str, fault: Fault, flags: int
    ) -> None:
        if fault.reason:
            self.node.report_limited(
                "refusal", name, f"{name}: {fault.reason} (PathErr {fault.error})"
            )
        if interface.up:
            transmit.send_path_err(self.node, interface, to, path, fault, flags)

    def _fault(self, refusal: Refusal) -> Fault:
        return Fault(refusal.error, self.node.router_id, str(refusal), refusal.evidence)

    def _previous_hop(self, path: Message) -> Address:
        """Read where an error would go, even from a Path that we cannot otherwise read."""
        raw = path.first(Class.RSVP_HOP)
        if raw is None or len(raw) < 12 or path.first(Class.SESSION) is None:
            raise Malformed("missing-object", "a Path lacks a usable SESSION or RSVP_HOP")
        address = int.from_bytes(raw[4:8])
        if not 0 < address < 0xE0000000 or address >> 24 == 127 or address in self.node.addresses:
            raise Malformed("bad-object", "RSVP_HOP is not the address of another router")
        return address


def _answer_time(path: Path) -> int:
    """It shrinks along the way, so that the router next to a dead one is the first to speak."""
    return max(_ANSWER_TIME - (255 - path.message.ttl) * _ANSWER_STEP, _ANSWER_TIME // 2)


def _came_by(offer: Offer, interface: Interface | None, hop: RsvpHop) -> bool:
    return offer.interface is interface and offer.path.previous_hop.address == hop.address


def _demands(offer: Offer) -> object:
    """What a route and its admission depend on."""
    attribute = offer.path.attribute
    priorities = attribute.setup_priority, attribute.hold_priority
    return offer.ahead, offer.path.tspec.rate, priorities, attribute.affinities, offer.path.shared
