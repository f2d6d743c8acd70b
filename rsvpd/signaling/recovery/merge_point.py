"""The merge point (RFC 4090 7): a Path that comes by a bypass is an LSP that we already have."""

from msgspec.structs import replace

from rsvpd.signaling.lsr.branches import Branches, branch_from
from rsvpd.signaling.lsr.examine import examine
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.state import Arrival, Lsp, LspTable, Node, PathState, lifetime
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.objects import Class, split_route
from rsvpd.wire.rsvp.path import Path

_OF_THE_HOP = Class.RSVP_HOP, Class.TIME_VALUES, Class.RECORD_ROUTE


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

    def _merge(self, lsp: Lsp, arrival: Arrival, backup: Path) -> None:
        """Its Path stays as it was, but for what tells of the way it came."""
        old = lsp.path_state
        objects = [raw for raw in old.path.message.objects if raw[2] not in _OF_THE_HOP]
        path = Path.read(b"".join((*objects, *backup.message.pick(*_OF_THE_HOP))), old.path.ttl)
        state = replace(old, path=path, interface=self.node.bypassed, repairer=backup.key.sender)
        state = replace(state, neighbor=arrival.neighbor, body=arrival.body, stamp=arrival.stamp)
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


def _is_backup_of(lsp: Lsp, arrival: Arrival, path: Path) -> bool:
    hop = path.options.previous_hop
    tunnelled = (arrival.neighbor.interface is None or arrival.interface.peer) and not hop.interface
    another_hop = lsp.path_state.repairer or lsp.options.previous_hop != hop
    protected = lsp.options.protected and not lsp.ingress
    return bool(lsp.key.lsp_id == path.key.lsp_id and protected and tunnelled and another_hop)
