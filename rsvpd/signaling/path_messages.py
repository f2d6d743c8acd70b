"""Path, PathErr and PathTear as they arrive: which LSP each is about, and whether it counts."""

from msgspec.structs import replace

from rsvpd.signaling.blame import shun
from rsvpd.signaling.branches import branch_from, change_previous_hop, drop_branch, keep_branch
from rsvpd.signaling.faults import fault_of, notify, send_refusal
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import (
    Fault,
    Kept,
    Lsp,
    Offer,
    lifetime,
    session_in,
    token_of,
)
from rsvpd.signaling.neighbor import Arrival, Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.offer import examine
from rsvpd.signaling.path import FIRST_RESEND, Paths
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.grammar import (
    Path,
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
)

# Just after a restart: the tunnel that a Path came by, or the LSP that it is a backup of.
_MAY_COME_BACK = errors.UNKNOWN_INTERFACE, errors.NON_RSVP_HOP


class PathMessages:
    def __init__(self, node: Node, paths: Paths) -> None:
        self.node = node
        self._paths, self._waiting = paths, paths.placement.waiting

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
                and FIRST_RESEND // 2
                <= lsp.path_expires - before
                < lsp.path.refresh_interval * 0.45
            )
        elif news := not is_older(arrival.stamp, known):
            node.lsps.update(lsp, replace(lsp.offer, stamp=arrival.stamp))
        if lsp.sent_resv and (news or not lsp.sent_resv.kept):
            node.delivery.keep(lsp.sent_resv)
        return True

    def receive_path(self, arrival: Arrival, message: Message) -> None:
        node, neighbor = self.node, arrival.neighbor
        try:
            path = Path.read(message, arrival.body)
        except Refusal as refusal:
            if len(message.pick(Class.SESSION, Class.RSVP_HOP)) < 2:
                raise Malformed("missing-object", "a Path lacks SESSION or RSVP_HOP") from None
            send_refusal(self.node, neighbor, message, "a Path", fault_of(self.node, refusal), 0)
            return
        if message.ttl <= 1 and path.key.session.destination not in node.addresses:
            raise Malformed("ttl-expired", "a Path has no TTL left")
        waiting, lsp = self._waiting.get(path.key), node.lsps.get(path.key)
        if (waiting and waiting.data == arrival.body) or (lsp and _outdates(lsp.offer, arrival)):
            return
        try:
            if (neighbor.interface is None or arrival.interface.peer) and self._merge(
                arrival, path
            ):
                return
            offer = examine(
                node, path, self._interface_of(arrival, path), neighbor, arrival.body, arrival.stamp
            )
            if lsp and lsp.offer.sender:  # it is the branch that a bypass has cut off
                self._branch(lsp, offer, arrival)
                return
            if not lsp:
                self._welcome(offer, neighbor)
            self._paths.consider(offer, lsp)
        except Refusal as refusal:
            if not (refusal.error in _MAY_COME_BACK and node.settling_until > node.now):
                self._paths.refuse(neighbor, path, fault_of(self.node, refusal))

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
        if node.booked:
            for interface, held in node.booked.pop(session_in(token_of(offer.path.key)), ()):
                interface.pool.release(held)
        if node.recovering_until > node.now and (
            had := optional(offer.path.message, RecoveryLabel)
        ):
            kept = node.kept.setdefault(token_of(offer.path.key), Kept())
            if kept.label is None and node.labels.claim(had.label):
                kept.label = had.label

    def _merge(self, arrival: Arrival, backup: Path) -> bool:
        """As the merge point of a bypass: the same LSP, from another previous hop (RFC 4090 7)."""
        key, hop = backup.key, backup.previous_hop
        for lsp in self.node.lsps.of_session(key.session) if hop.interface is None else ():
            another = lsp.offer.sender or lsp.path.previous_hop != hop
            if lsp.key.lsp_id == key.lsp_id and lsp.path.protected and another and not lsp.owner:
                if not _outdates(lsp.offer, arrival):
                    self._join(lsp, arrival, backup)
                return True
        return False

    def _join(self, lsp: Lsp, arrival: Arrival, backup: Path) -> None:
        node, old = self.node, lsp.offer
        path = replace(
            old.path,
            previous_hop=backup.previous_hop,
            record_route=backup.record_route,
            refresh_interval=backup.refresh_interval,
        )
        offer = replace(
            old,
            path=path,
            interface=node.bypassed,
            neighbor=arrival.neighbor,
            data=arrival.body,
            stamp=arrival.stamp,
            sender=backup.key.sender,
        )
        # Of two points of repair, the one nearer the head end has the packets.
        nearer = len(path.record_route or ()) < len(old.path.record_route or ())
        if old.sender and old.neighbor is not offer.neighbor and not nearer:
            self._branch(lsp, offer, arrival)
        else:
            change_previous_hop(node, lsp, offer)
            lsp.refresh(node.now)
            self._paths.send(lsp)

    def _branch(self, lsp: Lsp, offer: Offer, arrival: Arrival) -> None:
        node, known = self.node, branch_from(lsp, offer.neighbor)
        if not (known and _outdates(known.offer, arrival)):
            keep_branch(node, lsp, offer, node.now + lifetime(offer.path.refresh_interval))
            self._paths.resv.advertise(lsp)

    def receive_tear(self, arrival: Arrival, message: Message) -> None:
        check_classes(message)
        key, neighbor = sender_key(message), arrival.neighbor
        required(message, RsvpHop)
        waiting = self._waiting.get(key)
        if waiting and waiting.neighbor is neighbor and not _outdates(waiting, arrival):
            del self._waiting[key]
        if torn := self.node.lsps.came_from(neighbor, key):
            if not _outdates(torn.offer, arrival):
                self._paths.lose_previous_hop(torn, passengers(message))
            return
        for lsp in self.node.lsps.of_session(key.session):
            branch = branch_from(lsp, neighbor)
            if branch and branch.offer.known_as == (key.sender, key.lsp_id):
                if not _outdates(branch.offer, arrival):
                    drop_branch(self.node, lsp, branch)
                return
        if not waiting:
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
            if not lsp.heard_later_than(arrival):
                self._paths.fail(lsp, fault, tear=False)
        elif spec.code == Code.NOTIFY or not self._paths.repair(lsp, fault, tear=True):
            notify(self.node, lsp, fault)


def _outdates(offer: Offer, arrival: Arrival) -> bool:
    """Whether a message has been overtaken by the Path that we have (RFC 2961 4.5)."""
    return offer.neighbor is arrival.neighbor and is_older(arrival.stamp, offer.stamp)
