"""From a packet to its procedure: who sent it, whether it is really theirs, and what it is."""

from rsvpd.address import Address, ip_of
from rsvpd.computation.services import Services
from rsvpd.config.neighbors import Authentication
from rsvpd.router.senders import Senders
from rsvpd.signaling.allowance import Allowance
from rsvpd.signaling.delivery import direct
from rsvpd.signaling.hello import Hellos
from rsvpd.signaling.integrity import Unproven
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.neighbor import Arrival, Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.path import Paths
from rsvpd.signaling.path_messages import PathMessages
from rsvpd.signaling.recovery import Recovery
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed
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
from rsvpd.wire.rsvp.message import MOST_OBJECTS, Message, MessageType, split, type_name
from rsvpd.wire.rsvp.objects import Class

_PATH, _RESV, _HELLO, _BUNDLE = map(
    int, (MessageType.Path, MessageType.Resv, MessageType.Hello, MessageType.Bundle)
)
_TYPES = frozenset(map(int, MessageType)) - {MessageType.Notify}
_WELL_FORMED = ("no-state", "resv-loop")  # dropped, but acknowledged
_REMEMBERED = 1000
_CHALLENGES_A_SECOND = 100


class Reception:
    def __init__(
        self, node: Node, paths: Paths, hellos: Hellos, recovery: Recovery, services: Services
    ) -> None:
        self.node = node
        self._senders, self._challenges = Senders(node, hellos), Allowance()
        self._path, self._resv = PathMessages(node, paths), paths.resv
        self._hellos, self._recovery, self._services = hellos, recovery, services

    def receive(self, name: str, datagram: Datagram) -> None:
        try:
            envelope = open_envelope(datagram.payload)
            if self._is_computation(datagram, envelope):
                self._take_computation(datagram, envelope)
            else:
                self._take_signalling(name, datagram, envelope)
        except Malformed as malformed:
            self.node.drop(name, malformed.reason, str(malformed))

    def _is_computation(self, datagram: Datagram, envelope: Envelope) -> bool:
        """Those may come on any interface, from whom the configuration names."""
        node = self.node
        if envelope.type == node.codes.computation_message:
            return True
        if not (peer := node.peers.get(datagram.source)):
            return False
        if envelope.type == MessageType.Ack and envelope.answers:
            out = node.delivery.awaits(peer, envelope.answers[0][1])
            return bool(out.flags) if out else self._stray(peer)
        return envelope.type in (
            MessageType.IntegrityChallenge,
            MessageType.IntegrityResponse,
        ) and self._stray(peer)

    def _stray(self, peer: Neighbor) -> bool:
        on_link = any(peer.address in it.neighbors for it in self.node.interfaces.values())
        return self._services.knows(peer.address) and bool(
            self.node.keys_of_peer(peer.address) or not on_link
        )

    def _take_computation(self, datagram: Datagram, envelope: Envelope) -> None:
        node, source = self.node, datagram.source
        if not self._services.knows(source):
            who = node.ted.directory.introduce(source)
            raise Malformed("not-allowed", f"{who} is neither allowed to ask nor a server of ours")
        keys = node.keys_of_peer(source) or node.config.authentication
        if keys and not self._authentic(keys, None, source, datagram.payload, envelope):
            return
        peer = node.peer(source)
        peer.local = datagram.destination
        self._count(peer, envelope)
        if envelope.type == node.codes.computation_message:
            self._services.receive(peer, _message(envelope))
            if envelope.wants_ack:
                node.delivery.answer(peer, ACK, envelope.stamp)

    def _take_signalling(self, name: str, datagram: Datagram, envelope: Envelope) -> None:
        node, interface = self.node, self.node.interfaces.get(name)
        if interface is None or not interface.speaks(datagram.source):
            raise Malformed("wrong-interface", "RSVP is not running on this interface")
        link, address = sender = self._senders.identify(interface, datagram, envelope)
        keys = (
            (link is None and node.config.authentication)
            or interface.config.authentication
            or node.config.authentication
        )
        if envelope.type != _BUNDLE or envelope.integrity:
            if keys and not self._authentic(keys, link, address, datagram.payload, envelope):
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

    def _authentic(
        self,
        keys: Authentication,
        interface: Interface | None,
        address: Address,
        data: bytes,
        envelope: Envelope,
    ) -> bool:
        """False for the handshake's own messages. Raises `Malformed`."""
        node = self.node
        if envelope.type == MessageType.IntegrityChallenge:
            asker = Neighbor(
                interface,
                address,
                ip_of(interface.address_toward(address))
                if interface
                else node.local_toward(address),
            )
            for key in keys.live(node.now):
                named = envelope.body[:12] == bytes((0, 20, Class.CHALLENGE, 1)) + key.id.to_bytes(
                    8
                )
                if named and self._challenges.take(node.now, _CHALLENGES_A_SECOND):
                    node.delivery.respond(asker, key, envelope.body[:20])
            return False
        try:
            node.integrity.check(
                keys, (interface.name if interface else None, address), data, envelope
            )
        except Unproven as unproven:
            if unproven.challenge:
                neighbor = node.neighbor(interface, address)
                node.delivery.post(
                    direct(neighbor, MessageType.IntegrityChallenge, unproven.challenge)
                )
            raise
        return envelope.type != MessageType.IntegrityResponse

    def _count(self, neighbor: Neighbor, envelope: Envelope) -> None:
        self.node.counters.messages["received", envelope.type] += 1
        for kind, stamp in envelope.answers:
            self.node.delivery.hear(neighbor, kind, stamp)

    def _take(
        self, interface: Interface, neighbor: Neighbor, datagram: Datagram, envelope: Envelope
    ) -> None:
        node, kind, stamp = self.node, envelope.type, envelope.stamp
        if kind not in _TYPES:
            raise Malformed("unknown-type", f"{type_name(kind)} is not supported")
        if kind != _HELLO and not interface.allowance.take(
            node.now, node.config.limits.message_rate
        ):
            raise Malformed(
                "rate-limited", f"over {node.config.limits.message_rate} messages came in a second"
            )
        capable = bool(envelope.flags & REFRESH_REDUCTION) and node.config.refresh_reduction
        if capable != neighbor.capable and (capable or kind != _HELLO):
            node.delivery.learn(neighbor, capable)
        self._count(neighbor, envelope)
        arrival = Arrival(interface, neighbor, envelope.body, stamp)
        try:
            if kind == _PATH:
                if envelope.ttl <= 1 or not self._path.refreshed(arrival):
                    self._path.receive_path(arrival, _message(envelope))
            elif kind == _RESV:
                if not self._resv.refreshed(arrival):
                    self._resv.receive_resv(arrival, _message(envelope))
            elif not (stamp and stamp in neighbor.seen):
                self._dispatch(arrival, datagram, _message(envelope))
        except Refusal as refusal:  # of a message that no error can answer
            node.drop(interface.name, "unknown-object", str(refusal))
        except Malformed as malformed:
            if malformed.reason not in _WELL_FORMED:
                raise
            node.drop(interface.name, malformed.reason, str(malformed))
        if envelope.wants_ack:
            node.delivery.answer(neighbor, ACK, stamp)

    def _dispatch(self, arrival: Arrival, datagram: Datagram, message: Message) -> None:
        seen = arrival.neighbor.seen
        match message.type:
            case MessageType.PathErr:
                self._path.receive_error(arrival, message)
            case MessageType.ResvErr:
                self._resv.receive_error(arrival, message)
            case MessageType.PathTear:
                self._path.receive_tear(arrival, message)
            case MessageType.ResvTear:
                self._resv.receive_tear(arrival, message)
            case MessageType.ResvConf:
                self._resv.receive_confirmation(arrival, message)
            case MessageType.Hello:
                self._hellos.receive(arrival.neighbor, datagram, message)
            case MessageType.Srefresh:
                self._refresh(arrival.neighbor, message)
            case MessageType.RecoveryPath:
                self._recovery.receive_path(arrival, message)
        if arrival.stamp:
            seen[arrival.stamp] = None
            if len(seen) > _REMEMBERED:
                del seen[next(iter(seen))]

    def _refresh(self, neighbor: Neighbor, message: Message) -> None:
        node, heard = self.node, neighbor.heard
        for raw in message.objects:
            if raw[2:4] == bytes((Class.MESSAGE_ID_LIST, 1)):
                for stamp in summarized(raw):
                    if state := heard.get(stamp):
                        state.refresh(node.now)
                    else:
                        node.delivery.answer(neighbor, NACK, stamp)


def _message(envelope: Envelope) -> Message:
    objects = split(envelope.body)
    if len(objects) > MOST_OBJECTS:
        raise Malformed("too-long", f"a message has over {MOST_OBJECTS} objects")
    return Message(envelope.type, objects, envelope.ttl, envelope.flags)
