"""The merge point (RFC 4090 7): a Path that comes by a bypass is an LSP that we already have."""

from contextlib import suppress

from msgspec.structs import replace

from rsvpd.signaling.lsr.branches import Branches, branch_from
from rsvpd.signaling.lsr.examine import examine
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.lsr.recording import agree_to_record
from rsvpd.signaling.state import Arrival, Lsp, LspTable, Node, PathState, lifetime
from rsvpd.wire.rsvp.envelope import Envelope
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.grammar import sender_key
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.objects import Class, split_route
from rsvpd.wire.rsvp.path import Path

# The way it came, and what is to be recorded: a head end may change that during a repair.
_OF_THE_BACKUP = Class.RSVP_HOP, Class.TIME_VALUES, Class.LSP_ATTRIBUTES, Class.RECORD_ROUTE


class MergePoint:
    def __init__(
        self, node: Node, lsps: LspTable, branches: Branches, reconciler: Reconciler
    ) -> None:
        self.node, self._lsps, self._branches, self._reconciler = node, lsps, branches, reconciler

    def take(self, arrival: Arrival, path: Path) -> bool:
        """Whether the Path was for us to deal with."""
        for lsp in self._lsps.of_session(path.key.session):
            if _is_backup_of(lsp, arrival, path):
                if not lsp.path_state.outdates(arrival):
                    self._merge(lsp, arrival, path)
                return True
            if lsp.key == path.key and lsp.path_state.repairer:  # the branch that a bypass cut off
                try:
                    self._branch(lsp, examine(self.node, arrival, path), arrival)
                except Refusal:
                    return False
                return True
        return False

    def expects(self, envelope: Envelope) -> bool:
        """Whether a message is a PLR's Path or PathTear, for a protected LSP that we have."""
        if envelope.type not in (MessageType.Path, MessageType.PathTear):
            return False
        try:
            key = sender_key(Message(envelope.type, split(envelope.body)))
        except Refusal:
            return False
        siblings = self._lsps.of_session(key.session)
        if envelope.type == MessageType.PathTear:
            return any(
                it.path_state.repairer and it.path_state.key_upstream == key for it in siblings
            )
        with suppress(Refusal):
            return any(_is_from_a_repairer(it, Path.read(envelope.body)) for it in siblings)
        return False

    def _merge(self, lsp: Lsp, arrival: Arrival, backup: Path) -> None:
        old = lsp.path_state
        path = merged(old.path, backup)
        state = replace(old, path=path, interface=self.node.bypassed, repairer=backup.key.sender)
        state = replace(state, neighbor=arrival.neighbor, body=arrival.body, stamp=arrival.stamp)
        state = replace(state, recording=agree_to_record(path.options, old.policy, self.node.codes))
        # Of two points of repair, the one nearer the head end has the packets.
        nearer = len(split_route(path.record_route)) < len(split_route(old.path.record_route))
        if old.repairer and old.neighbor is not state.neighbor and not nearer:
            self._branch(lsp, state, arrival)
        else:
            self._branches.follow(lsp, state)
            lsp.refresh(self.node.now)
            self._reconciler.reconcile(lsp)

    def _branch(self, lsp: Lsp, state: PathState, arrival: Arrival) -> None:
        known = branch_from(lsp, state.neighbor)
        if not (known and known.path_state.outdates(arrival)):
            expires = self.node.now + lifetime(state.path.options.refresh_interval)
            self._branches.keep(lsp, state, expires)
            self._reconciler.reconcile_reservation(lsp)


def merged(protected: Path, backup: Path) -> Path:
    objects = [raw for raw in protected.message.objects if raw[2] not in _OF_THE_BACKUP]
    place = [raw[2] for raw in objects].index(Class.SENDER_TEMPLATE)  # the descriptor comes last
    objects[place:place] = backup.message.pick(*_OF_THE_BACKUP)
    return Path.read(b"".join(objects), protected.ttl)


def _is_backup_of(lsp: Lsp, arrival: Arrival, path: Path) -> bool:
    if lsp.key != path.key:
        return _is_from_a_repairer(lsp, path)
    hop = path.options.previous_hop  # a head end may go by its own address on its bypass
    tunnelled = (arrival.neighbor.interface is None or arrival.interface.peer) and not hop.interface
    another_hop = lsp.path_state.repairer or lsp.options.previous_hop != hop
    return bool(lsp.options.protected and not lsp.ingress and tunnelled and another_hop)


def _is_from_a_repairer(lsp: Lsp, path: Path) -> bool:
    """However it came (7.1.1). Only a session with no extended tunnel ID can be two head ends'."""
    renamed = lsp.key.lsp_id == path.key.lsp_id and lsp.key.sender != path.key.sender
    if not (renamed and lsp.options.protected) or lsp.ingress:
        return False
    return bool(path.key.session.extended_tunnel_id) or lsp.path.name == path.name
