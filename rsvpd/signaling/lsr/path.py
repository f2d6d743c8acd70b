"""Path, PathErr and PathTear as they arrive: which LSP each is about, and whether it counts."""

from msgspec.structs import replace

from rsvpd.signaling.lsr.branches import Branches, branch_from
from rsvpd.signaling.lsr.crankback import note_maintenance
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.examine import examine
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.reconcile import FIRST_RESEND
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Arrival, Fault, LspTable, Node
from rsvpd.wire.malformed import Malformed, Unmatched
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import PREFERABLE_PATH, Code, Error, Refusal
from rsvpd.wire.rsvp.grammar import LspKey, check_classes, passengers, required, sender_key
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.objects import Class, ErrorSpec, RsvpHop, Session
from rsvpd.wire.rsvp.path import Path


class PathProcedures:
    def __init__(
        self,
        node: Node,
        lsps: LspTable,
        delivery: Delivery,
        errors: Errors,
        lifecycle: Lifecycle,
        branches: Branches,
    ) -> None:
        self.node, self._lsps, self._delivery, self._errors = node, lsps, delivery, errors
        self._lifecycle, self._branches = lifecycle, branches

    def refreshed(self, arrival: Arrival) -> bool:
        """Take a Path that is byte for byte the last one, without reading it."""
        lsp = self._lsps.by_path.get(arrival.body)
        if lsp is None or lsp.path_state.neighbor is not arrival.neighbor or arrival.ttl <= 1:
            return False
        before, known = lsp.path_expires, lsp.path_state.stamp
        lsp.refresh(self.node.now)
        if arrival.stamp == known:
            # Too early for a refresh: the previous hop is resending because our Resv was lost.
            early = lsp.path_expires - before < lsp.options.refresh_interval * 0.45
            news = early and not known and lsp.path_expires - before >= FIRST_RESEND // 2
        elif news := not is_older(arrival.stamp, known):
            self._lsps.set_path_state(lsp, replace(lsp.path_state, stamp=arrival.stamp))
        if lsp.sent_resv and (news or not lsp.sent_resv.kept):
            self._delivery.hold(lsp.sent_resv)
        return True

    def read(self, arrival: Arrival) -> Path | None:
        """None if it has been refused, or is no news. Raises `Malformed`."""
        try:
            path = Path.read(arrival.body, arrival.ttl)
        except Refusal as refusal:
            message = Message(MessageType.Path, split(arrival.body))
            if len(message.pick(Class.SESSION, Class.RSVP_HOP)) < 2:
                raise Malformed("missing-object", "a Path lacks SESSION or RSVP_HOP") from None
            fault = Fault.of(refusal, self.node.router_id)
            self._errors.path_err(arrival.neighbor, message, "a Path", fault)
            return None
        if path.ttl <= 1 and path.key.session.destination not in self.node.addresses:
            raise Malformed("ttl-expired", "a Path has no TTL left")
        waiting = self._lsps.waiting.get(path.key)
        return None if waiting and waiting.body == arrival.body else path

    def take(self, arrival: Arrival, path: Path) -> bool:
        lsp = self._lsps.get(path.key)
        try:
            if not (lsp and lsp.path_state.outdates(arrival)):
                state = examine(self.node, arrival, path)
                if lsp is None:
                    self._lifecycle.check_limits(arrival.neighbor)
                self._lifecycle.consider(state, lsp)
        except Refusal as refusal:
            self._lifecycle.refuse(arrival.neighbor, path, Fault.of(refusal, self.node.router_id))
        return True

    def receive_tear(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        required(message, RsvpHop)
        if message.first(Class.SENDER_TEMPLATE):
            keys = [sender_key(message)]
        else:  # it is for all the session's senders (RFC 2205 3.1.5)
            keys = self._lsps.named_by(arrival.neighbor, required(message, Session))
        if not any([self._tear(arrival, key, passengers(message)) for key in keys]):
            raise Unmatched("no-state", "a PathTear matches no Path from that neighbour")

    def _tear(self, arrival: Arrival, key: LspKey, carried: tuple[bytes, ...]) -> bool:
        neighbor = arrival.neighbor
        waiting = self._lsps.waiting.get(key)
        if waiting and waiting.neighbor is neighbor and not waiting.outdates(arrival):
            del self._lsps.waiting[key]
        if torn := self._lsps.came_from(neighbor, key):
            if not torn.path_state.outdates(arrival):
                self._lifecycle.lose_previous_hop(torn, carried)
            return True
        for lsp in self._lsps.of_session(key.session):
            branch = branch_from(lsp, neighbor)
            if branch and branch.path_state.key_upstream == key:
                if not branch.path_state.outdates(arrival):
                    self._branches.drop(lsp, branch)
                return True
        return waiting is not None

    def receive_error(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        spec = required(message, ErrorSpec)
        lsp = self._lsps.sent_to(arrival.neighbor, sender_key(message))
        if not (lsp and lsp.route):
            raise Unmatched("no-state", "a PathErr matches no Path sent to that neighbour")
        error = Error(spec.code, spec.value)
        carried = *message.pick(Class.EXPLICIT_ROUTE), *passengers(message)
        fault = Fault(error, spec.node, objects=carried, spec=message.first(Class.ERROR_SPEC))
        self.node.counters.count_error("received", error)
        if error == PREFERABLE_PATH and lsp.route.crossing:
            self.node.ted.beyond.pardon(lsp.route.crossing)
        if error.asks_to_reroute:
            note_maintenance(self.node, lsp.route, fault)
        if spec.flags & ErrorSpec.PATH_STATE_REMOVED:
            if not lsp.heard_later_than(arrival):
                self._lifecycle.fail(lsp, fault, tear=False)
        elif spec.code == Code.NOTIFY or lsp.reservation or not self._lifecycle.repair(lsp, fault):
            self._errors.notify(lsp, fault)  # an established LSP stays as it is (RFC 5711 2.2)
