"""Path state: Path, PathErr and PathTear, admission, refresh and timeout.

An LSP exists here only once it has a route and its bandwidth, so a refused Path leaves nothing
behind, and a refused change leaves the LSP as it was. The ingress is a transit router whose Path
comes from its own head end, and whose errors go there.
"""

from collections.abc import Callable, Iterable
from functools import partial

from msgspec.structs import replace

from rsvpd.address import is_ipv6
from rsvpd.paths.topology import Link
from rsvpd.signaling import transmit
from rsvpd.signaling.admission import Claim
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import (
    Binding,
    Fault,
    Kept,
    Lsp,
    Offer,
    Owner,
    Route,
    lifetime,
    share_of,
    token_of,
)
from rsvpd.signaling.neighbor import Arrival, Neighbor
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
from rsvpd.signaling.switching import Switching
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND, format_bandwidth
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.explicit_route import take_hop
from rsvpd.wire.rsvp.grammar import (
    LspKey,
    Path,
    Reservation,
    check_classes,
    optional,
    passengers,
    required,
    sender_key,
)
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.objects import (
    Class,
    ErrorSpec,
    RecoveryLabel,
    RsvpHop,
    SenderTemplate,
    SessionAttribute,
)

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
        self.rescue: Callable[[Lsp], bool] = lambda lsp: False  # onto a bypass
        self._switching = Switching(node, self.fail)
        self.resv = Reservations(
            node,
            self._switching,
            reschedule=self._reschedule,
            changed=self._reserved,
            notify=self.notify,
            fail=self.fail,
        )

    def refreshed(self, arrival: Arrival) -> bool:
        """Take a Path that is byte for byte the last one, without reading it."""
        node, lsp = self.node, self.node.lsps.by_path.get(arrival.body)
        if lsp is None or lsp.offer.neighbor is not arrival.neighbor:
            return False
        before, known = lsp.path_expires, lsp.offer.stamp
        lsp.refresh(node.now)
        if arrival.stamp == known:
            # Too early for a refresh: the previous hop is resending because our Resv was lost.
            news = (
                not known
                and _FIRST_RESEND // 2
                <= lsp.path_expires - before
                < lsp.path.refresh_interval * 0.45
            )
        elif news := not is_older(arrival.stamp, known):
            node.lsps.update(lsp, replace(lsp.offer, stamp=arrival.stamp))
        if lsp.sent_resv and (news or not lsp.sent_resv.kept):
            node.delivery.keep(lsp.sent_resv)
        return True

    def receive_path(self, arrival: Arrival, message: Message, non_rsvp: bool) -> None:
        """With `non_rsvp`, its TTLs say that it has passed a router that did not read it."""
        node, neighbor = self.node, arrival.neighbor
        try:
            path = Path.read(message, arrival.body)
        except Refusal as refusal:
            if len(message.pick(Class.SESSION, Class.RSVP_HOP)) < 2:
                raise Malformed("missing-object", "a Path lacks SESSION or RSVP_HOP") from None
            self._send_refusal(neighbor, message, "a Path", self._fault(refusal), 0)
            return
        if message.ttl <= 1 and path.key.session.destination not in node.addresses:
            raise Malformed("ttl-expired", "a Path has no TTL left")
        waiting, lsp = self._waiting.get(path.key), node.lsps.get(path.key)
        if (waiting and waiting.data == arrival.body) or (lsp and _outdates(lsp.offer, arrival)):
            return
        try:
            if non_rsvp and not arrival.interface.subnet_of(path.previous_hop.address):
                raise Refusal(errors.NON_RSVP_HOP, "its previous hop is not a neighbour")
            if (neighbor.interface is None or arrival.interface.peer) and self._merge(
                arrival, path
            ):
                return
            offer = examine(
                node, path, self._interface_of(arrival, path), neighbor, arrival.body, arrival.stamp
            )
            if lsp and lsp.offer.sender:  # it is the branch that a bypass has cut off
                lsp.displaced = offer, node.now + lifetime(path.refresh_interval)
                return
            if not lsp:
                self._welcome(offer, neighbor)
            self._consider(offer, lsp)
        except Refusal as refusal:
            if not (refusal.error == errors.UNKNOWN_INTERFACE and node.settling_until > node.now):
                self._refuse(neighbor, path, self._fault(refusal))

    def _interface_of(self, arrival: Arrival, path: Path) -> Interface:
        """RFC 3477 4.1, RFC 4206 6.1.1."""
        named, interface = path.previous_hop.interface, arrival.interface
        if arrival.neighbor.interface and (named is None or interface.peer in (None, named)):
            return interface
        for adjacency in self.node.adjacencies.values() if named else ():
            if adjacency.peer == named and adjacency.subnet_of(arrival.neighbor.address):
                return adjacency
        if named:
            raise Refusal(errors.UNKNOWN_INTERFACE, "it names a link that does not end here")
        raise Refusal(errors.NON_RSVP_HOP, "its previous hop is not a neighbour")

    def _welcome(self, offer: Offer, neighbor: Neighbor) -> None:
        """A new LSP. After a restart its previous hop may say which label we gave it."""
        node, limits = self.node, self.node.config.limits
        if (
            node.lsps.count + len(self._waiting) >= limits.lsps
            or neighbor.lsps >= limits.lsps_per_neighbor
        ):
            raise Refusal(errors.TOO_MANY_LSPS, "there are as many LSPs as the limits allow")
        if node.recovering_until > node.now and (
            had := optional(offer.path.message, RecoveryLabel)
        ):
            kept = node.kept.setdefault(token_of(offer.path.key), Kept())
            if kept.label is None and node.labels.claim(had.label):
                kept.label = had.label

    def _merge(self, arrival: Arrival, backup: Path) -> bool:
        """As the merge point of a bypass: the same LSP, from another previous hop (RFC 4090 7)."""
        node, key = self.node, backup.key
        for lsp in (
            node.lsps.of_session(key.session) if backup.previous_hop.interface is None else ()
        ):
            another = lsp.offer.sender or lsp.path.previous_hop != backup.previous_hop
            if lsp.key.lsp_id == key.lsp_id and lsp.path.protected and another and not lsp.owner:
                if _outdates(lsp.offer, arrival):
                    return True
                path = replace(
                    lsp.path,
                    previous_hop=backup.previous_hop,
                    record_route=backup.record_route,
                    refresh_interval=backup.refresh_interval,
                )
                if not lsp.offer.sender:
                    lsp.displaced = lsp.offer, lsp.path_expires
                came = {
                    "interface": node.bypassed,
                    "neighbor": arrival.neighbor,
                    "data": arrival.body,
                }
                node.lsps.update(
                    lsp,
                    replace(lsp.offer, path=path, stamp=arrival.stamp, sender=key.sender, **came),
                )
                lsp.refresh(node.now)
                self.send(lsp)
                return True
        return False

    def receive_tear(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        key, neighbor = sender_key(message), arrival.neighbor
        required(message, RsvpHop)
        lsp, waiting = self.node.lsps.get(key), self._waiting.get(key)
        if waiting and waiting.neighbor is neighbor and not _outdates(waiting, arrival):
            del self._waiting[key]
        if torn := self.node.lsps.came_from(neighbor, key):
            if not _outdates(torn.offer, arrival):
                self._lose_previous_hop(torn, passengers(message))
        elif lsp and lsp.displaced and lsp.displaced[0].neighbor is neighbor:
            lsp.displaced = None
        elif not waiting:
            raise Malformed("no-state", "a PathTear matches no Path from that neighbour")

    def receive_error(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        spec, lsp = (
            required(message, ErrorSpec),
            self.node.lsps.sent_to(arrival.neighbor, sender_key(message)),
        )
        if not (lsp and lsp.route):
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
                self.fail(lsp, self._fault(refusal))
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
        """Put an LSP's packets on a bypass. `send` then tells its neighbours."""
        node = self.node
        node.delivery.drop(lsp.sent_path)
        node.lsps.forget_resv(lsp)
        node.lsps.set_route(lsp, route)
        lsp.sent_path, lsp.reservation, lsp.recovering = None, reservation, False
        lsp.resv_expires = node.now + lifetime(node.refresh_interval)
        if lsp.owner:
            node.defer(lsp.owner.rerouted)
        elif next_hop := lsp.next_hop:
            self._switching.bind(lsp, lsp.forward, next_hop, self._bound_on_bypass)

    def _bound_on_bypass(self, lsp: Lsp) -> None:
        if lsp.sent_path:
            self.resv.advertise(lsp)

    def notify(self, lsp: Lsp, fault: Fault, flags: int = 0) -> None:
        """Pass a fault toward the head end."""
        if lsp.owner:
            self.node.defer(partial(lsp.owner.failed if flags else lsp.owner.warned, fault))
        elif (offer := lsp.offer).neighbor and fault.error:
            fault = naming(fault, lsp.route.hops) if lsp.route else fault
            sender = SenderTemplate(offer.sender, lsp.key.lsp_id).encode() if offer.sender else None
            self._send_refusal(
                offer.neighbor, lsp.path.message, self.node.lsp_name(lsp.key), fault, flags, sender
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
        node.delivery.drop(lsp.sent_path)
        self.resv.withdraw(lsp, tell=False)
        self._release_way_back(lsp)
        node.lsps.set_route(lsp, None)
        node.lsps.remove(lsp)
        node.timers.cancel(lsp)
        node.lsp_changed(lsp)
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

    def _consider(self, offer: Offer, lsp: Lsp | None) -> None:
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
        self._waiting[offer.path.key] = offer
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
                if self._waiting.get(key) is offer:
                    self._find_route(offer, node.lsps.get(key))
            except Refusal as refusal:
                self._routed(offer, None, refusal)

        if patient := node.settling_until > node.now and token_of(key) in node.kept:
            node.timers.set(key, node.now + _FIRST_RESEND // 4, retry)
        return patient

    def _routed(self, offer: Offer, cause: Fault | None, route: Route | Refusal) -> None:
        if self._waiting.get(offer.path.key) is not offer:
            return
        if isinstance(route, Refusal) and not cause and self._retry_later(offer):
            return
        del self._waiting[offer.path.key]
        assert offer.interface and offer.neighbor
        try:
            if isinstance(route, Refusal):
                raise route
            if offer.interface.up:
                self._admit(offer, route)
        except Refusal as refusal:
            # If a repair finds no way at all, what broke the segment is the better news.
            telling = cause is None or refusal.error == self.node.codes.out_of_bounds
            fault = naming(self._fault(refusal), offer.ahead)
            self._refuse(offer.neighbor, offer.path, fault if telling else cause)

    def _admit(self, offer: Offer, route: Route | None, owner: Owner | None = None) -> Lsp:
        node, path = self.node, offer.path
        claim = Claim(path.attribute.hold_priority, path.tspec.bandwidth, share_of(path))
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
            if lsp.offer.neighbor is not offer.neighbor:
                lsp.displaced = lsp.offer, lsp.path_expires
            elif lsp.sent_resv and lsp.offer.stamp >> 32 not in (0, offer.stamp >> 32):
                node.delivery.drop(lsp.sent_resv)  # it has restarted, and needs the Resv again
            if lsp.path.bidirectional and back is not lsp.offer.interface:
                self._release_way_back(lsp)
            node.lsp_changed(lsp)  # as it was, since it may no longer ask for protection
            node.lsps.update(lsp, offer)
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
                self.tell_unmet(lsp)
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

    def tell_unmet(self, lsp: Lsp) -> None:
        assert lsp.route
        target = self.node.ted.directory.name(lsp.route.request.to)
        reason = f"the route to {target} is not within {', '.join(map(str, lsp.unmet))}"
        self.notify(lsp, Fault(self.node.codes.best_effort_only, self.node.router_id, reason))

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
                self.notify(lsp, Fault(errors.RRO_TOO_LARGE, node.router_id))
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
        interface, alike = offer.interface, _demands(offer) == _demands(lsp.offer)
        alike &= not (lsp.offer.sender or lsp.path.bidirectional)
        if expires <= self.node.now or not (interface and interface.up and alike):
            self.remove(lsp, carried)
            return
        self.node.lsps.update(lsp, offer)
        lsp.displaced, lsp.path_expires = None, expires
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
            lsp.patience = min(2 * lsp.patience or _FIRST_RESEND, interval) if unanswered else 0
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
        sent = lsp.sent_path
        if lsp.outdated:
            self.send(lsp)
        if sent and sent is lsp.sent_path and not (lsp.reservation or sent.stamp):
            self.node.delivery.send(sent)
        if self._learns_from(lsp):
            self._watch(lsp)  # what its RRO says is still so

    def _refuse(self, neighbor: Neighbor, path: Path, fault: Fault | None) -> None:
        """Answer a Path with an error. An LSP that has a route stays as it was."""
        assert fault
        lsp = self.node.lsps.get(path.key)
        if lsp and not lsp.route and not lsp.egress and not loops(self.node, path):
            self.remove(lsp)
        kept = lsp and lsp in self.node.lsps and lsp.offer.neighbor is neighbor
        flags = 0 if kept else ErrorSpec.PATH_STATE_REMOVED
        self._send_refusal(neighbor, path.message, self.node.lsp_name(path.key), fault, flags)

    def _send_refusal(
        self,
        neighbor: Neighbor,
        path: Message,
        name: str,
        fault: Fault,
        flags: int,
        sender: bytes | None = None,
    ) -> None:
        if fault.reason:
            self.node.report_limited(
                "refusal", name, f"{name}: {fault.reason} (PathErr {fault.error})"
            )
        transmit.send_path_err(self.node, neighbor, path, fault, flags, sender)

    def _fault(self, refusal: Refusal) -> Fault:
        return Fault(refusal.error, self.node.router_id, str(refusal), refusal.evidence)


def _answer_time(path: Path) -> int:
    """It shrinks along the way, so that the router next to a dead one is the first to speak."""
    return max(_ANSWER_TIME - (255 - path.ttl) * _ANSWER_STEP, _ANSWER_TIME // 2)


def _outdates(offer: Offer, arrival: Arrival) -> bool:
    """Whether a message has been overtaken by the Path that we have (RFC 2961 4.5)."""
    return offer.neighbor is arrival.neighbor and is_older(arrival.stamp, offer.stamp)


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
