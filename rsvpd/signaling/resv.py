"""Reservation state: Resv, ResvTear, ResvErr and ResvConf, and the labels that they carry.

A transit router installs a label before it advertises it. Bandwidth was admitted on the Path.
"""

from collections.abc import Callable, Iterable
from functools import partial

from rsvpd.address import Address
from rsvpd.signaling import transmit
from rsvpd.signaling.actions import Install, LabelRoute, Uninstall
from rsvpd.signaling.events import Installed
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Fault, Lsp, lifetime
from rsvpd.signaling.node import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import errors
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
    UNRESERVED_LABELS,
    Class,
    ErrorSpec,
    FilterSpec,
    ResvConfirm,
    RsvpHop,
    Style,
)
from rsvpd.wire.rsvp.record_route import recorded_addresses

_HEADING = (Class.SESSION, Class.RSVP_HOP, Class.ERROR_SPEC)


class Reservations:
    def __init__(
        self,
        node: Node,
        *,
        reschedule: Callable[[Lsp], None],
        changed: Callable[[Lsp], None],
        notify: Callable[[Lsp, Fault], None],
        fail: Callable[[Lsp, Fault], None],
    ) -> None:
        """The callbacks are the Path side's: it owns the LSP, its timer and the way upstream."""
        self.node = node
        self._reschedule, self._changed, self._notify, self._fail = (
            reschedule,
            changed,
            notify,
            fail,
        )

    def refreshed(self, interface: Interface, data: bytes) -> bool:
        """Take a Resv that is byte for byte the last one, without reading it."""
        lsps = self.node.lsps.by_resv.get(data)
        if not lsps or not lsps[0].route or lsps[0].route.interface is not interface:
            return False
        for lsp in lsps:
            lsp.resv_expires = self.node.now + lsp.resv_lifetime
        return True

    def receive_resv(
        self, interface: Interface, source: Address, message: Message, data: bytes
    ) -> None:
        try:
            resv = Resv.read(message)
        except Refusal as refusal:
            flow = message.pick(Class.STYLE, Class.FLOWSPEC, Class.FILTER_SPEC)
            self._refuse(interface, source, message, refusal, flow)
            return
        for reservation in resv.reservations.values():
            if not self.node.addresses.isdisjoint(
                recorded_addresses(reservation.record_route or ())
            ):
                raise Malformed("resv-loop", "the Resv has been here before")  # RFC 3209 4.4.4
        accepted = []
        for key, reservation in resv.reservations.items():
            try:
                lsp = self._match(interface, resv.next_hop.address, key, reservation)
            except Refusal as refusal:
                sender = FilterSpec(key.sender, key.lsp_id).encode()
                flow = Style(reservation.style).encode(), reservation.flowspec.encode(), sender
                self._refuse(interface, resv.next_hop.address, message, refusal, flow)
            else:
                accepted.append(lsp)
                self._reserve(lsp, reservation, resv)
        if len(accepted) == len(resv.reservations) and not resv.confirm:
            self.node.lsps.remember_resv(data, tuple(accepted))

    def receive_tear(self, interface: Interface, message: Message) -> None:
        check_classes(message)
        hop = required(message, RsvpHop)
        lsps = (self.node.lsps.get(flow.key) for flow in read_flows(message))
        torn = [
            lsp
            for lsp in lsps
            if lsp and lsp.reservation and lsp.route and lsp.route.leads_to(interface, hop.address)
        ]
        if not torn:
            raise Malformed("no-state", "a ResvTear matches no reservation")
        for lsp in dict.fromkeys(torn):
            if lsp.owner:
                name = self.node.ted.directory.introduce(hop.address)
                self._fail(lsp, Fault(None, hop.address, f"{name} withdrew the reservation"))
            else:
                self.withdraw(lsp, passengers(message))

    def receive_error(self, interface: Interface, message: Message) -> None:
        node = self.node
        spec, lsps = self._from_upstream(interface, message)
        error = Error(spec.code, spec.value)
        node.counters.count_error("received", error)
        for lsp in lsps:
            if lsp.route:
                kept = (raw for raw in message.objects if passes_on(raw) and raw[2] not in _HEADING)
                session = lsp.key.session.encode()
                transmit.send_resv_err(
                    node, lsp.route.interface, lsp.route.neighbor, spec, session, kept
                )
            elif error == errors.RRO_TOO_LARGE:  # RFC 3209 4.4.3
                self._notify(lsp, Fault(errors.RRO_NOTIFICATION, node.router_id))
            else:
                said = (
                    f"{node.ted.directory.introduce(spec.node)} says: {node.codes.meaning(error)}"
                )
                node.report_limited("error", node.lsp_name(lsp.key), f"{said} (ResvErr {error})")

    def receive_confirmation(self, interface: Interface, message: Message) -> None:
        receiver = required(message, ResvConfirm)
        spec, lsps = self._from_upstream(interface, message)
        for lsp in lsps:
            if lsp.egress:
                lsp.confirmed = True
            elif lsp.reservation:
                transmit.send_resv_conf(self.node, lsp, spec, receiver)

    def originate(self, lsp: Lsp) -> None:
        """As the egress, reserve what the sender asks."""
        path, config = lsp.path, self.node.config
        sizes = path.tspec.max_packet, path.adspec.mtu if path.adspec else 0
        tspec = path.tspec
        flowspec = Flowspec(
            *(tspec.rate, tspec.bucket, tspec.peak, tspec.min_unit),
            max_packet=min(filter(None, sizes), default=0),
            service=CONTROLLED_LOAD,
        )
        lsp.in_label = EXPLICIT_NULL if config.egress_label == "explicit-null" else IMPLICIT_NULL
        lsp.reservation = Reservation(
            Style.SE if path.shared else Style.FF, flowspec, lsp.in_label, ()
        )
        lsp.installed = True
        ask = config.confirm_reservations and lsp.sent_resv is None
        self.advertise(lsp, ResvConfirm(self.node.router_id) if ask else None)

    def advertise(self, lsp: Lsp, confirm: ResvConfirm | None = None, *, send: bool = True) -> None:
        """Build the Resv for the previous hop, and send it if it differs from the last."""
        node, interface = self.node, lsp.offer.interface
        if not (interface and interface.up and lsp.reservation and lsp.installed):
            return
        group = self._merged_with(lsp)
        message, too_large = transmit.build_resv(node, group, None)
        data = transmit.encode(node, interface, message)
        if data == lsp.sent_resv:
            if confirm:  # what it asks is in place already (RFC 2205 2.6)
                self._confirm(lsp, confirm)
            return
        for member in group:
            member.sent_resv = data
        if confirm:  # it goes once, and is no part of a refresh
            data = transmit.encode(node, interface, transmit.build_resv(node, group, confirm)[0])
        if data and send:
            transmit.send_upstream(node, lsp, data)
        if too_large:
            self._rro_too_large(lsp)

    def drop_reservation(self, lsp: Lsp) -> None:
        """Forget what the next hop granted. Our own label stays, in case a new one comes."""
        self.node.lsps.forget_resv(lsp)
        lsp.reservation = None

    def withdraw(self, lsp: Lsp, carried: Iterable[bytes] = (), *, tell: bool = True) -> None:
        """Give up the reservation and the label, and with `tell` send a ResvTear upstream."""
        node = self.node
        if tell:
            transmit.send_resv_tear(node, lsp, carried)
        sharers = [other for other in node.lsps.of_session(lsp.key.session) if other is not lsp]
        sharers = [
            other for other in sharers if other.sent_resv and other.sent_resv == lsp.sent_resv
        ]
        self.drop_reservation(lsp)
        if lsp.entry:
            node.actions.append(Uninstall((lsp.entry,)))
        if lsp.in_label is not None:
            node.labels.free(lsp.in_label)
        lsp.in_label = lsp.entry = lsp.sent_resv = None
        lsp.installed, lsp.resv_expires = False, NEVER
        for other in sharers:  # no triggered Resv: the tear has said it all (RFC 2205 3.1.5)
            self.advertise(other, send=False)

    def _match(
        self, interface: Interface, hop: Address, key: LspKey, reservation: Reservation
    ) -> Lsp:
        siblings = self.node.lsps.of_session(key.session)
        lsp = self.node.lsps.get(key)
        if not siblings:
            raise Refusal(Error(Code.NO_PATH_STATE), "its session is unknown here")
        if not (lsp and lsp.route and lsp.route.leads_to(interface, hop)):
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
        if label not in UNRESERVED_LABELS and label not in (EXPLICIT_NULL, IMPLICIT_NULL):
            raise Refusal(errors.UNACCEPTABLE_LABEL, f"label {label} cannot be used")
        return lsp

    def _reserve(self, lsp: Lsp, reservation: Reservation, resv: Resv) -> None:
        node = self.node
        node.lsps.forget_resv(lsp)
        changed, lsp.reservation = reservation != lsp.reservation, reservation
        lsp.resv_lifetime = lifetime(resv.refresh_interval)
        lsp.resv_expires = node.now + lsp.resv_lifetime
        self._reschedule(lsp)
        if changed:
            self._changed(lsp)
        if not lsp.owner:
            self._bind(lsp, resv.confirm)
        elif resv.confirm:
            self._confirm(lsp, resv.confirm)

    def _bind(self, lsp: Lsp, confirm: ResvConfirm | None) -> None:
        node, next_hop = self.node, lsp.next_hop
        assert next_hop
        if lsp.in_label is None:
            try:
                lsp.in_label = node.labels.allocate()
            except Refusal as refusal:
                node.defer(
                    partial(self._fail, lsp, Fault(refusal.error, node.router_id, str(refusal)))
                )
                return
        entry = LabelRoute(lsp.in_label, next_hop)
        if entry == lsp.entry:
            self.advertise(lsp, confirm)
        else:
            lsp.entry, lsp.installed = entry, False
            ticket = node.ticket(partial(self._installed, lsp, entry, confirm))
            node.actions.append(Install(ticket, (entry,)))

    def _installed(
        self, lsp: Lsp, entry: LabelRoute, confirm: ResvConfirm | None, done: Installed
    ) -> None:
        if lsp.entry is not entry:
            return
        if done.label_taken and lsp.next_hop:
            lsp.in_label = lsp.entry = None  # it stays marked as in use
            self._bind(lsp, confirm)
        elif done.error:
            reason = f"label {entry.label} could not be installed: {done.error}"
            self._fail(lsp, Fault(errors.NO_LABEL, self.node.router_id, reason))
        else:
            lsp.installed = True
            self.advertise(lsp, confirm)

    def _merged_with(self, lsp: Lsp) -> list[Lsp]:
        """SE reservations of one session travel to one previous hop together (RFC 3209 4.6.4)."""
        if not lsp.reservation or lsp.reservation.style != Style.SE:
            return [lsp]
        return [
            other
            for other in self.node.lsps.of_session(lsp.key.session)
            if other.installed
            and other.reservation
            and other.reservation.style == Style.SE
            and other.offer.interface is lsp.offer.interface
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
            transmit.send_resv_err(
                node, lsp.route.interface, lsp.route.neighbor, spec, session, flow
            )
        else:
            self._notify(lsp, Fault(errors.RRO_NOTIFICATION, node.router_id))

    def _from_upstream(self, interface: Interface, message: Message) -> tuple[ErrorSpec, list[Lsp]]:
        check_classes(message)
        spec = required(message, ErrorSpec)
        lsps = (self.node.lsps.get(flow.key) for flow in read_flows(message))
        matched = [lsp for lsp in lsps if lsp and lsp.offer.interface is interface]
        if not matched:
            raise Malformed("no-state", "the message matches no LSP that arrives on this interface")
        return spec, list(dict.fromkeys(matched))

    def _refuse(
        self,
        interface: Interface,
        to: Address,
        resv: Message,
        refusal: Refusal,
        flow: Iterable[bytes],
    ) -> None:
        node, session = self.node, resv.first(Class.SESSION)
        if session is None:
            raise Malformed("missing-object", "a Resv has no SESSION")
        sender = node.ted.directory.introduce(to)
        text = f"refused a Resv from {sender}: {refusal} (ResvErr {refusal.error})"
        # A Resv that crosses a tear is an everyday event.
        stale = refusal.error.code in (Code.NO_PATH_STATE, Code.NO_SENDER_STATE)
        node.report_limited("refusal", interface.name, text, warning=not stale)
        spec = ErrorSpec(node.router_id, 0, *refusal.error)
        transmit.send_resv_err(node, interface, to, spec, session, flow)
