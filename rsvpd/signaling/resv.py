"""Reservation state: Resv, ResvTear, ResvErr and ResvConf, and the labels that they carry.

A transit router installs a label before it advertises it. Bandwidth was admitted on the Path.
"""

from collections.abc import Callable, Iterable
from functools import partial

from rsvpd.address import interface_id, is_ipv6
from rsvpd.signaling import transmit
from rsvpd.signaling.branches import answer_branches
from rsvpd.signaling.faults import notify
from rsvpd.signaling.lsp import Fault, HeardResv, Lsp, lifetime, link_end
from rsvpd.signaling.neighbor import Arrival, Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.switching import Switching
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.grammar import (
    LspKey,
    Reservation,
    Resv,
    check_classes,
    passengers,
    passes_on,
    read_flows,
    required,
)
from rsvpd.wire.rsvp.intserv import CONTROLLED_LOAD, Flowspec
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.objects import (
    EXPLICIT_NULL,
    IMPLICIT_NULL,
    IPV6_EXPLICIT_NULL,
    NULL_LABELS,
    UNRESERVED_LABELS,
    AdminStatus,
    Class,
    ErrorSpec,
    FilterSpec,
    ResvConfirm,
    RsvpHop,
    Style,
    TunnelInterfaceId,
)
from rsvpd.wire.rsvp.record_route import recorded_addresses

_HEADING = (Class.SESSION, Class.RSVP_HOP, Class.ERROR_SPEC)


class Reservations:
    def __init__(
        self,
        node: Node,
        switching: Switching,
        *,
        reschedule: Callable[[Lsp], None],
        changed: Callable[[Lsp], None],
        fail: Callable[[Lsp, Fault], None],
    ) -> None:
        """The callbacks are the Path side's: it owns the LSP and its timer."""
        self.node = node
        self._switching = switching
        self._reschedule, self._changed, self._fail = reschedule, changed, fail

    def refreshed(self, arrival: Arrival) -> bool:
        """Take a Resv that is byte for byte the last one, without reading it."""
        table, heard = self.node.lsps, self.node.lsps.by_resv.get(arrival.body)
        if heard is None or heard.arrival.neighbor is not arrival.neighbor:
            return False
        heard.refresh(self.node.now)
        if arrival.stamp != heard.arrival.stamp and not is_older(
            arrival.stamp, heard.arrival.stamp
        ):
            table.forget_resv(heard.lsps[0])
            heard.arrival.stamp = arrival.stamp
            table.remember_resv(heard)
        return True

    def receive_resv(self, arrival: Arrival, message: Message) -> None:
        try:
            resv = Resv.read(message)
        except Refusal as refusal:
            flow = message.pick(Class.STYLE, Class.FLOWSPEC, Class.FILTER_SPEC)
            self._refuse(arrival, message, refusal, flow)
            return
        for reservation in resv.reservations.values():
            if not self.node.addresses.isdisjoint(
                recorded_addresses(reservation.record_route or ())
            ):
                raise Malformed("resv-loop", "the Resv has been here before")  # RFC 3209 4.4.4
        accepted = []
        for key, reservation in resv.reservations.items():
            try:
                lsp = self._match(arrival.neighbor, key, reservation)
            except Refusal as refusal:
                sender = FilterSpec(key.sender, key.lsp_id).encode()
                flow = Style(reservation.style).encode(), reservation.flowspec.encode(), sender
                self._refuse(arrival, message, refusal, flow)
            else:
                if not lsp.heard_later_than(arrival):
                    accepted.append(lsp)
                    self._reserve(lsp, reservation, resv)
        if (
            len(accepted) == len(resv.reservations)
            and not resv.confirm
            and all(it.reservation for it in accepted)
        ):
            self.node.lsps.remember_resv(
                HeardResv(arrival, tuple(accepted), lifetime(resv.refresh_interval))
            )

    def receive_tear(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        hop = required(message, RsvpHop)
        lsps = (self.node.lsps.sent_to(arrival.neighbor, flow.key) for flow in read_flows(message))
        torn = [
            lsp for lsp in lsps if lsp and lsp.reservation and not lsp.heard_later_than(arrival)
        ]
        if not torn:
            raise Malformed("no-state", "a ResvTear matches no reservation")
        for lsp in dict.fromkeys(torn):
            if lsp.owner:
                name = self.node.ted.directory.introduce(hop.address)
                self._fail(lsp, Fault(None, hop.address, f"{name} withdrew the reservation"))
            else:
                self.withdraw(lsp, passengers(message))

    def receive_error(self, arrival: Arrival, message: Message) -> None:
        node = self.node
        spec, lsps = self._from_upstream(arrival.neighbor, message)
        error = Error(spec.code, spec.value)
        node.counters.count_error("received", error)
        for lsp in lsps:
            if lsp.route:
                kept = (raw for raw in message.objects if passes_on(raw) and raw[2] not in _HEADING)
                session = lsp.key.session.encode()
                transmit.send_resv_err(node, lsp.route.peer, spec, session, kept)
            elif error == errors.RRO_TOO_LARGE:  # RFC 3209 4.4.3
                notify(node, lsp, Fault(errors.RRO_NOTIFICATION, node.router_id))
            else:
                said = (
                    f"{node.ted.directory.introduce(spec.node)} says: {node.codes.meaning(error)}"
                )
                node.report_limited("error", node.lsp_name(lsp.key), f"{said} (ResvErr {error})")

    def receive_confirmation(self, arrival: Arrival, message: Message) -> None:
        receiver = required(message, ResvConfirm)
        spec, lsps = self._from_upstream(arrival.neighbor, message)
        for lsp in lsps:
            if lsp.egress:
                lsp.confirmed = True
            elif lsp.reservation:
                transmit.send_resv_conf(self.node, lsp, spec, receiver)

    def originate(self, lsp: Lsp) -> None:
        """As the egress, reserve what the sender asks."""
        node, path = self.node, lsp.path
        sizes = path.tspec.max_packet, path.adspec.mtu if path.adspec else 0
        tspec = path.tspec
        flowspec = Flowspec(
            *(tspec.rate, tspec.bucket, tspec.peak, tspec.min_unit),
            max_packet=min(filter(None, sizes), default=0),
            service=CONTROLLED_LOAD,
        )
        label = lsp.forward.label = self.own_label(lsp)
        end = interface_id(link_end(node.router_id, path.key.session)) if path.link_end else None
        named: tuple[bytes, ...] = (TunnelInterfaceId(node.router_id, end).encode(),) if end else ()
        if path.admin_status & AdminStatus.REFLECT:  # RFC 3473 7.2
            named += (AdminStatus(path.admin_status & ~AdminStatus.REFLECT).encode(),)
        first, lsp.forward.installed = lsp.reservation is None, True
        lsp.reservation = Reservation(
            Style.SE if path.shared else Style.FF, flowspec, label, (), named
        )
        if first and path.bidirectional:
            self._changed(lsp)
        ask = node.config.confirm_reservations and lsp.sent_resv is None
        self.advertise(lsp, ResvConfirm(node.address_like(path.key.sender)) if ask else None)

    def own_label(self, lsp: Lsp) -> int:
        """For packets that end here."""
        if self.node.config.egress_label == "implicit-null":
            return IMPLICIT_NULL
        return IPV6_EXPLICIT_NULL if is_ipv6(lsp.key.sender) else EXPLICIT_NULL

    def bind(self, lsp: Lsp, confirm: ResvConfirm | None = None) -> None:
        """As a transit router, have a label that leads to the next hop, and advertise it."""
        if not lsp.owner and (next_hop := lsp.next_hop):
            then = partial(self.advertise, confirm=confirm) if confirm else self.advertise
            if self._switching.bind(lsp, lsp.forward, next_hop, then):
                then(lsp)

    def advertise(self, lsp: Lsp, confirm: ResvConfirm | None = None, *, send: bool = True) -> None:
        """Build the Resv for the previous hop, and send it if it differs from the last."""
        node, interface, sent = self.node, lsp.offer.interface, lsp.sent_resv
        for sibling in node.lsps.of_session(lsp.key.session):
            if sibling.branches:
                answer_branches(node, sibling)
        if not (interface and interface.up and lsp.reservation and lsp.forward.installed):
            return
        group = self._merged_with(lsp)
        out, too_large = transmit.build_resv(node, group, None)
        if sent and sent.kept and sent.body == out.body and sent.neighbor is out.neighbor:
            if confirm:  # what it asks is in place already (RFC 2205 2.6)
                self._confirm(lsp, confirm)
            return
        left = [other for other in self._sharing(lsp) if other not in group]
        for member in group:
            node.delivery.drop(member.sent_resv)
            member.sent_resv = out
        node.delivery.keep(out, now=send and not confirm)
        if confirm:  # it goes once, and is no part of a refresh
            node.delivery.send(transmit.build_resv(node, group, confirm)[0])
        for other in left:
            self.advertise(other, send=False)
        if too_large:
            self._rro_too_large(lsp)

    def drop_reservation(self, lsp: Lsp) -> None:
        """Forget what the next hop granted. Our own label stays, in case a new one comes."""
        self.node.lsps.forget_resv(lsp)
        lsp.reservation, lsp.recovering = None, False
        self.node.lsp_changed(lsp)

    def withdraw(self, lsp: Lsp, carried: Iterable[bytes] = (), *, tell: bool = True) -> None:
        """Give up the reservation and the label, and with `tell` send a ResvTear upstream."""
        node = self.node
        if tell:
            transmit.send_resv_tear(node, lsp, carried)
        sharers = self._sharing(lsp)
        self.drop_reservation(lsp)
        self._switching.release(lsp, lsp.forward)
        node.delivery.drop(lsp.sent_resv)
        lsp.sent_resv, lsp.resv_expires = None, NEVER
        if lsp.branches:
            answer_branches(node, lsp)
        for other in sharers:  # no triggered Resv: the tear has said it all (RFC 2205 3.1.5)
            self.advertise(other, send=False)

    def _sharing(self, lsp: Lsp) -> list[Lsp]:
        siblings = self.node.lsps.of_session(lsp.key.session) if lsp.sent_resv else ()
        return [it for it in siblings if it is not lsp and it.sent_resv is lsp.sent_resv]

    def _match(self, neighbor: Neighbor, key: LspKey, reservation: Reservation) -> Lsp:
        siblings = self.node.lsps.of_session(key.session)
        lsp = self.node.lsps.sent_to(neighbor, key)
        if not siblings:
            raise Refusal(Error(Code.NO_PATH_STATE), "its session is unknown here")
        if not lsp:
            raise Refusal(Error(Code.NO_SENDER_STATE), "no Path of that sender went that way")
        for other in siblings:
            if (
                other is not lsp
                and other.reservation
                and other.reservation.style != reservation.style
            ):
                error = Error(Code.CONFLICTING_STYLE, other.reservation.style)
                raise Refusal(error, "the session has a reservation in another style")
        label = reservation.label
        if label not in UNRESERVED_LABELS and label not in NULL_LABELS:
            raise Refusal(errors.UNACCEPTABLE_LABEL, f"label {label} cannot be used")
        return lsp

    def _reserve(self, lsp: Lsp, reservation: Reservation, resv: Resv) -> None:
        node = self.node
        node.lsps.forget_resv(lsp)
        changed, lsp.reservation = reservation != lsp.reservation, reservation
        lsp.resv_expires = node.now + lifetime(resv.refresh_interval)
        if lsp.recovering:
            lsp.recovering, lsp.outdated = False, True
        self._reschedule(lsp)
        if changed:
            self._changed(lsp)
        if not lsp.owner:
            self.bind(lsp, resv.confirm)
        elif resv.confirm:
            self._confirm(lsp, resv.confirm)

    def _merged_with(self, lsp: Lsp) -> list[Lsp]:
        """SE reservations of one session travel to one previous hop together (RFC 3209 4.6.4)."""
        if not lsp.reservation or lsp.reservation.style != Style.SE:
            return [lsp]
        return [
            other
            for other in self.node.lsps.of_session(lsp.key.session)
            if other.forward.installed
            and other.reservation
            and other.reservation.style == Style.SE
            and other.offer.neighbor is lsp.offer.neighbor
            and other.path.previous_hop == lsp.path.previous_hop
        ]

    def _confirm(self, lsp: Lsp, receiver: ResvConfirm) -> None:
        spec = ErrorSpec(self.node.router_id, 0, Code.CONFIRMATION, 0)
        transmit.send_resv_conf(self.node, lsp, spec, receiver)

    def _rro_too_large(self, lsp: Lsp) -> None:
        node = self.node
        if lsp.route:
            spec = ErrorSpec(node.router_id, ErrorSpec.IN_PLACE, *errors.RRO_TOO_LARGE)
            session, flow = lsp.key.session.encode(), transmit.flow_descriptor(lsp)
            transmit.send_resv_err(node, lsp.route.peer, spec, session, flow)
        else:
            notify(node, lsp, Fault(errors.RRO_NOTIFICATION, node.router_id))

    def _from_upstream(self, neighbor: Neighbor, message: Message) -> tuple[ErrorSpec, list[Lsp]]:
        check_classes(message)
        spec = required(message, ErrorSpec)
        lsps = (self.node.lsps.came_from(neighbor, flow.key) for flow in read_flows(message))
        matched = [lsp for lsp in lsps if lsp]
        if not matched:
            raise Malformed("no-state", "the message matches no LSP that comes from that neighbour")
        return spec, list(dict.fromkeys(matched))

    def _refuse(
        self,
        arrival: Arrival,
        resv: Message,
        refusal: Refusal,
        flow: Iterable[bytes],
    ) -> None:
        node, session = self.node, resv.first(Class.SESSION)
        if session is None:
            raise Malformed("missing-object", "a Resv has no SESSION")
        sender = node.ted.directory.introduce(arrival.neighbor.address)
        text = f"refused a Resv from {sender}: {refusal} (ResvErr {refusal.error})"
        # A Resv that crosses a tear is an everyday event.
        stale = refusal.error.code in (Code.NO_PATH_STATE, Code.NO_SENDER_STATE)
        if stale and node.recovering_until > node.now:  # RFC 3473 9.5.2
            return
        node.report_limited("refusal", arrival.interface.name, text, warning=not stale)
        spec = transmit.error_spec(node, arrival.neighbor, node.router_id, 0, refusal.error)
        transmit.send_resv_err(node, arrival.neighbor, spec, session, flow)
