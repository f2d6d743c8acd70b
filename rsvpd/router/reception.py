"""From a packet to its procedure: who sent it, whether it is really theirs, and what it is."""

from collections.abc import Callable

from rsvpd.router.authenticity import Authenticity
from rsvpd.router.procedures import Procedures
from rsvpd.router.senders import Senders
from rsvpd.signaling.events import UNLABELLED, PacketReceived
from rsvpd.signaling.state import Arrival, Interface, Neighbor
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed, Unmatched
from rsvpd.wire.rsvp.envelope import (
    ACK,
    NACK,
    REFRESH_REDUCTION,
    Envelope,
    open_envelope,
    sub_messages,
    summarized,
)
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.message import Message, MessageType, bounded, split, type_name
from rsvpd.wire.rsvp.objects import Class

_PATH, _RESV, _HELLO, _BUNDLE = map(
    int, (MessageType.Path, MessageType.Resv, MessageType.Hello, MessageType.Bundle)
)
_TYPES = frozenset(map(int, MessageType)) - {MessageType.Notify}
_HANDSHAKE = MessageType.IntegrityChallenge, MessageType.IntegrityResponse
_REMEMBERED = 1000


class Reception:
    def __init__(self, procedures: Procedures) -> None:
        self.node, self._delivery = procedures.node, procedures.delivery
        self._integrity, self._services = procedures.integrity, procedures.services
        self._senders, self._hellos = Senders(self.node, procedures.hellos), procedures.hellos
        self._authentic = Authenticity(self.node, self._integrity, self._delivery).check
        self._paths, self._resvs = paths, resvs = procedures.paths, procedures.resvs
        self._path_takers, self._merge_point = procedures.path_takers, procedures.merge_point
        self._procedures: dict[int, Callable[[Arrival, Message], None]] = {
            MessageType.PathErr: paths.receive_error,
            MessageType.PathTear: paths.receive_tear,
            MessageType.ResvErr: resvs.receive_error,
            MessageType.ResvTear: resvs.receive_tear,
            MessageType.ResvConf: resvs.receive_confirmation,
            MessageType.Srefresh: self._refresh,
            MessageType.RecoveryPath: procedures.restart.receive_recovery_path,
        }

    def receive(self, packet: PacketReceived) -> None:
        node, datagram = self.node, packet.datagram
        try:
            envelope = open_envelope(datagram.payload)
            if envelope.type == node.codes.computation_message or (
                datagram.source in node.peers and self._is_about_computation(datagram, envelope)
            ):
                self._take_computation(datagram, envelope)
            else:
                self._take_signalling(packet.interface, datagram, envelope)
        except Malformed as malformed:
            node.drop(packet.interface, malformed.reason, str(malformed))

    def _take_signalling(self, name: str, datagram: Datagram, envelope: Envelope) -> None:
        node, interface = self.node, self.node.interfaces.get(name)
        if name == UNLABELLED:  # its link is not known, so the strictest stands in
            speaking = (it for it in node.interfaces.values() if it.speaks(datagram.source))
            interface = max(speaking, key=lambda it: bool(it.config.authentication), default=None)
        if interface is None or not interface.speaks(datagram.source):
            raise Malformed("wrong-interface", "RSVP is not running on this interface")
        link, address = sender = self._senders.identify(interface, datagram, envelope)
        if name == UNLABELLED and link:
            raise Malformed("wrong-interface", "it is from a neighbour, but came by an LSP")
        general = node.config.authentication
        keys = (link is None and general) or interface.config.authentication or general
        if keys and keys.unsigned_backups and not envelope.integrity:
            keys = None if self._merge_point.expects(envelope) else keys
        if keys and (envelope.type != _BUNDLE or envelope.integrity):
            if not self._authentic(keys, link, address, datagram.payload, envelope):
                return
            keys = None
        if envelope.type != _BUNDLE:
            self._take(interface, node.neighbor(link, address), datagram, envelope)
            return
        node.counters.messages["received", _BUNDLE] += 1
        for data in sub_messages(envelope.body):
            try:
                inner = open_envelope(data)
                self._senders.check_bundled(interface, datagram, inner, sender)
                if not keys or self._authentic(keys, link, address, data, inner):
                    self._take(interface, node.neighbor(link, address), datagram, inner)
            except Malformed as malformed:
                node.drop(name, malformed.reason, str(malformed))
            node.settle()

    def _take(
        self, interface: Interface, neighbor: Neighbor, datagram: Datagram, envelope: Envelope
    ) -> None:
        node, kind, config = self.node, envelope.type, self.node.config
        if kind not in _TYPES:
            raise Malformed("unknown-type", f"{type_name(kind)} is not supported")
        rate = config.limits.message_rate
        if kind != _HELLO and not interface.allowance.take(node.now, rate):
            raise Malformed("rate-limited", f"over {rate} messages came in a second")
        capable = config.refresh_reduction and envelope.flags & REFRESH_REDUCTION != 0
        if capable != neighbor.capable and (capable or kind != _HELLO):
            self._delivery.learn(neighbor, capable)
        self._count(neighbor, envelope)
        if neighbor.key_error and not self._integrity.keys_of(neighbor):
            neighbor.key_error = None  # a reload has taken the keys away
        arrival = Arrival(interface, neighbor, envelope.body, envelope.stamp, envelope.ttl)
        try:
            if kind == _PATH:
                if not self._paths.refreshed(arrival) and (path := self._paths.read(arrival)):
                    for take in self._path_takers:
                        if take(arrival, path):
                            break
            elif kind == _RESV:
                self._resvs.receive(arrival)
            elif arrival.stamp not in neighbor.seen:
                self._take_other(arrival, datagram, _message(envelope))
        except Refusal as refusal:  # of a message that no error can answer
            node.drop(interface.name, "unknown-object", str(refusal))
        except Unmatched as unmatched:
            node.drop(interface.name, unmatched.reason, str(unmatched))
        if envelope.wants_ack:
            self._delivery.answer(neighbor, ACK, envelope.stamp)

    def _take_other(self, arrival: Arrival, datagram: Datagram, message: Message) -> None:
        if message.type == _HELLO:
            self._hellos.receive(arrival.neighbor, datagram, message)
        elif procedure := self._procedures.get(message.type):
            procedure(arrival, message)
        if arrival.stamp:
            seen = arrival.neighbor.seen
            seen[arrival.stamp] = None
            if len(seen) > _REMEMBERED:
                del seen[next(iter(seen))]

    def _count(self, neighbor: Neighbor, envelope: Envelope) -> None:
        self.node.counters.messages["received", envelope.type] += 1
        for kind, stamp in envelope.answers:
            self._delivery.hear(neighbor, kind, stamp)

    def _refresh(self, arrival: Arrival, message: Message) -> None:
        now, neighbor = self.node.now, arrival.neighbor
        for raw in message.objects:
            if raw[2:4] == bytes((Class.MESSAGE_ID_LIST, 1)):
                for stamp in summarized(raw):
                    if state := neighbor.heard.get(stamp):
                        state.refresh(now)
                    else:
                        self._delivery.answer(neighbor, NACK, stamp)

    # Computation messages may come on any interface, from whom the configuration names.

    def _is_about_computation(self, datagram: Datagram, envelope: Envelope) -> bool:
        node, source = self.node, datagram.source
        if envelope.type == MessageType.Ack and envelope.answers:
            if out := self._delivery.awaits(node.peers[source], envelope.answers[0][1]):
                return bool(out.flags)
        elif envelope.type not in _HANDSHAKE:
            return False
        on_link = any(source in it.neighbors for it in node.interfaces.values())
        keyed = self._integrity.keys_of_peer(source)
        return self._services.knows(source) and bool(keyed or not on_link)

    def _take_computation(self, datagram: Datagram, envelope: Envelope) -> None:
        node, source = self.node, datagram.source
        if not self._services.knows(source):
            who = node.ted.directory.introduce(source)
            raise Malformed("not-allowed", f"{who} is neither allowed to ask nor a server of ours")
        keys = self._integrity.keys_of_peer(source) or node.config.authentication
        if keys and not self._authentic(keys, None, source, datagram.payload, envelope):
            return
        peer = node.peer(source)
        peer.local = datagram.destination
        self._count(peer, envelope)
        if envelope.type == node.codes.computation_message:
            self._services.receive(peer, _message(envelope))
            if envelope.wants_ack:
                self._delivery.answer(peer, ACK, envelope.stamp)


def _message(envelope: Envelope) -> Message:
    return Message(envelope.type, bounded(split(envelope.body)), envelope.ttl, envelope.flags)
