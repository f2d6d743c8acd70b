"""Whether a message is really its sender's, with the handshake of RFC 2747 4.3."""

from rsvpd.address import Address
from rsvpd.config.neighbors import Authentication
from rsvpd.signaling.allowance import Allowance
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.neighbors.integrity import Integrity, Unproven
from rsvpd.signaling.state import Interface, Neighbor, Node, direct
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.envelope import Envelope
from rsvpd.wire.rsvp.message import MessageType
from rsvpd.wire.rsvp.objects import Class

_CHALLENGES_A_SECOND = 100
_CHALLENGE = bytes((0, 20, Class.CHALLENGE, 1))


class Authenticity:
    def __init__(self, node: Node, integrity: Integrity, delivery: Delivery) -> None:
        self.node, self._integrity, self._delivery = node, integrity, delivery
        self._challenges = Allowance()

    def check(
        self,
        keys: Authentication,
        link: Interface | None,
        address: Address,
        data: bytes,
        envelope: Envelope,
    ) -> bool:
        """False for the handshake's own messages. Raises `Malformed`."""
        node = self.node
        if envelope.type == MessageType.IntegrityChallenge:
            asker = Neighbor(link, address, node.local_toward(address, link))
            key = keys.named(int.from_bytes(envelope.body[4:12]), node.now)
            sound = envelope.body.startswith(_CHALLENGE + bytes(2))
            if key and sound and self._challenges.take(node.now, _CHALLENGES_A_SECOND):
                self._delivery.respond(asker, key, envelope.body[:20])
            return False
        try:
            self._integrity.check(keys, (link.name if link else None, address), data, envelope)
        except Malformed as refusal:
            if isinstance(refusal, Unproven) and (challenge := refusal.challenge):
                sender = node.neighbor(link, address)
                self._delivery.post(direct(sender, MessageType.IntegrityChallenge, challenge))
            known = (link.neighbors if link else node.peers).get(address)
            if known and (refusal.reason != "replayed" or isinstance(refusal, Unproven)):
                known.authenticated, known.key_error = False, str(refusal)
            raise
        sender = node.neighbor(link, address)
        sender.authenticated, sender.key_error = True, None
        return envelope.type != MessageType.IntegrityResponse
