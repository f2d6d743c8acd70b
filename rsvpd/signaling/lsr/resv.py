"""Resv, ResvTear, ResvErr and ResvConf as they arrive."""

from collections.abc import Iterable

from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.messages import resv_conf
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Arrival, Fault, Lsp, LspTable, Neighbor, Node, lifetime
from rsvpd.signaling.state.lsp import ResvState
from rsvpd.wire.malformed import Malformed, Unmatched
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.grammar import PASSING, LspKey, check_classes, passengers, required
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.objects import (
    NULL_LABELS,
    UNRESERVED_LABELS,
    Class,
    ErrorSpec,
    FilterSpec,
    ResvConfirm,
    RsvpHop,
    Style,
)
from rsvpd.wire.rsvp.resv import Reservation, Resv, filtered_keys

_CARRIED = PASSING - {Class.SESSION, Class.RSVP_HOP, Class.ERROR_SPEC}


class ResvProcedures:
    def __init__(
        self,
        node: Node,
        lsps: LspTable,
        delivery: Delivery,
        errors: Errors,
        lifecycle: Lifecycle,
        reconciler: Reconciler,
    ) -> None:
        self.node, self._lsps, self._delivery, self._errors = node, lsps, delivery, errors
        self._lifecycle, self._reconciler = lifecycle, reconciler

    def receive(self, arrival: Arrival) -> None:
        """A Resv that is byte for byte the last one is taken without being read."""
        state = self._lsps.by_resv.get(hash(arrival.body))
        if state is None or state.neighbor is not arrival.neighbor:
            self._read(arrival)
            return
        state.refresh(self.node.now)
        if arrival.stamp != state.stamp and not is_older(arrival.stamp, state.stamp):
            self._lsps.forget_resv(state.lsps[0])
            state.stamp = arrival.stamp
            self._lsps.remember_resv(state)

    def _read(self, arrival: Arrival) -> None:
        try:
            resv = Resv.read(arrival.body)
        except Refusal as refusal:
            self._refuse(arrival, refusal)
            return
        for reservation in resv.reservations.values():
            if reservation.record_route and self.node.is_recorded_in(reservation.record_route):
                raise Unmatched("resv-loop", "the Resv has been here before")  # RFC 3209 4.4.4
        accepted: tuple[Lsp, ...] = ()
        for key, reservation in resv.reservations.items():
            try:
                lsp = self._match(arrival.neighbor, key, reservation)
            except Refusal as refusal:
                style, sender = Style(reservation.style), FilterSpec(key.sender, key.lsp_id)
                flow = style.encode(), reservation.flowspec, sender.encode()
                self._refuse(arrival, refusal, flow)
            else:
                if not lsp.heard_later_than(arrival):
                    accepted += (lsp,)
                    self._reserve(lsp, reservation, resv)
        if len(accepted) == len(resv.reservations) and not resv.confirm:
            heard = arrival.neighbor, hash(arrival.body), arrival.stamp
            self._lsps.remember_resv(ResvState(*heard, accepted, resv.refresh_interval))

    def _match(self, neighbor: Neighbor, key: LspKey, reservation: Reservation) -> Lsp:
        siblings, lsp = self._lsps.of_session(key.session), self._lsps.sent_to(neighbor, key)
        if not siblings:
            raise Refusal(Error(Code.NO_PATH_STATE), "its session is unknown here")
        if not lsp:
            raise Refusal(Error(Code.NO_SENDER_STATE), "no Path of that sender went that way")
        for other in siblings:
            if other is not lsp and (held := other.reservation) and held.style != reservation.style:
                error = Error(Code.CONFLICTING_STYLE, held.style)
                raise Refusal(error, "the session has a reservation in another style")
        label = reservation.label
        if label not in UNRESERVED_LABELS and label not in NULL_LABELS:
            raise Refusal(errors.UNACCEPTABLE_LABEL, f"label {label} cannot be used")
        return lsp

    def _reserve(self, lsp: Lsp, reservation: Reservation, resv: Resv) -> None:
        self._lsps.forget_resv(lsp)
        lsp.reservation = reservation
        lsp.resv_expires = self.node.now + lifetime(resv.refresh_interval)
        if lsp.recovering:  # its RECOVERY_LABEL goes with the next refresh
            lsp.recovering, lsp.outdated = False, True
        self._reconciler.reconcile_reservation(lsp, resv.confirm, heard=True)

    def receive_tear(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        hop = required(message, RsvpHop)
        lsps = {self._lsps.sent_to(arrival.neighbor, key): 0 for key in filtered_keys(message)}
        torn = [it for it in lsps if it and it.reservation and not it.heard_later_than(arrival)]
        if not torn:
            raise Unmatched("no-state", "a ResvTear matches no reservation")
        for lsp in torn:
            if lsp.ingress:
                reason = (
                    f"{self.node.ted.directory.introduce(hop.address)} withdrew the reservation"
                )
                self._lifecycle.fail(lsp, Fault(None, hop.address, reason))
            else:
                self._lifecycle.lose_reservation(lsp, passengers(message))

    def receive_error(self, arrival: Arrival, message: Message) -> None:
        node = self.node
        spec, lsps = self._from_upstream(arrival.neighbor, message)
        error = Error(spec.code, spec.value)
        node.counters.count_error("received", error)
        for lsp in lsps:
            if lsp.route:
                carried = (raw for raw in message.objects if raw[2] in _CARRIED)
                self._errors.resv_err(lsp.route.peer, spec, lsp.key.session.encode(), carried)
            elif error == errors.RRO_TOO_LARGE:  # RFC 3209 4.4.3
                self._errors.tell(lsp, errors.RRO_NOTIFICATION)
            else:
                who, meaning = node.ted.directory.introduce(spec.node), node.codes.meaning(error)
                text = f"{who} says: {meaning} (ResvErr {error})"
                node.report_limited("error", node.lsp_name(lsp.key), text)

    def receive_confirmation(self, arrival: Arrival, message: Message) -> None:
        receiver = required(message, ResvConfirm)
        spec, lsps = self._from_upstream(arrival.neighbor, message)
        for lsp in lsps:
            if lsp.egress:
                lsp.confirmed = True
            elif lsp.reservation and lsp.route:
                self._delivery.send(resv_conf(lsp, lsp.route, spec, receiver))

    def _from_upstream(self, neighbor: Neighbor, message: Message) -> tuple[ErrorSpec, list[Lsp]]:
        check_classes(message)
        spec = required(message, ErrorSpec)
        lsps = {self._lsps.came_from(neighbor, key): 0 for key in filtered_keys(message)}
        if matched := list(filter(None, lsps)):
            return spec, matched
        raise Unmatched("no-state", "the message matches no LSP that comes from that neighbour")

    def _refuse(self, arrival: Arrival, refusal: Refusal, flow: Iterable[bytes] = ()) -> None:
        node, neighbor = self.node, arrival.neighbor
        resv = Message(MessageType.Resv, split(arrival.body))
        if (session := resv.first(Class.SESSION)) is None:
            raise Malformed("missing-object", "a Resv has no SESSION")
        # A Resv that crosses a tear is an everyday event.
        stale = refusal.error.code in (Code.NO_PATH_STATE, Code.NO_SENDER_STATE)
        if stale and node.recovering_until > node.now:  # RFC 3473 9.5.2
            return
        sender = node.ted.directory.introduce(neighbor.address)
        text = f"refused a Resv from {sender}: {refusal} (ResvErr {refusal.error})"
        node.report_limited("refusal", arrival.interface.name, text, warning=not stale)
        flow = flow or resv.pick(Class.STYLE, Class.FLOWSPEC, Class.FILTER_SPEC)
        self._errors.resv_err(neighbor, self._errors.spec(neighbor, refusal.error), session, flow)
