"""Reliable delivery (RFC 2961 4, 6): a message is numbered, and resent until it is acknowledged."""

from collections.abc import Callable, Iterable
from random import Random

from msgspec import Struct

from rsvpd.signaling.timers import Timers
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp.objects import Class, MessageAck, MessageId

FIRST_WAIT = 500 * MILLISECOND
TRANSMISSIONS = 7  # as RFC 8370 2.1 advises


class Unacknowledged(Struct, eq=False):
    number: int
    peer: object
    transmit: Callable[[bytes], None]
    acknowledged: Callable[[], None] | None
    due: int = 0
    sent: int = 0


class Reliable:
    def __init__(self, timers: Timers, random: Random) -> None:
        self.epoch = random.getrandbits(24)
        self._timers = timers
        self._last = 0
        self._waiting: dict[int, Unacknowledged] = {}

    def send(
        self,
        now: int,
        peer: object,
        transmit: Callable[[bytes], None],
        acknowledged: Callable[[], None] | None = None,
    ) -> int:
        """`transmit` gets the MESSAGE_ID to put in the message. Only `peer` can acknowledge it."""
        self._last = (self._last + 1) % 2**32
        waiting = self._waiting[self._last] = Unacknowledged(
            self._last, peer, transmit, acknowledged, now
        )
        self._transmit(waiting)
        return self._last

    def cancel(self, number: int) -> None:
        if waiting := self._waiting.pop(number, None):
            self._timers.cancel(waiting)

    def hear(self, peer: object, objects: Iterable[bytes]) -> None:
        """Take the acknowledgements among a message's objects."""
        for raw in objects:
            if raw[2:4] == bytes((Class.MESSAGE_ID_ACK, 1)):
                ack = MessageAck.decode(raw)
                waiting = self._waiting.get(ack.number)
                if waiting and (waiting.peer, self.epoch) == (peer, ack.epoch):
                    self.cancel(ack.number)
                    if waiting.acknowledged:
                        waiting.acknowledged()

    def _transmit(self, waiting: Unacknowledged) -> None:
        if waiting.sent == TRANSMISSIONS:
            del self._waiting[waiting.number]
            return
        waiting.due += FIRST_WAIT << waiting.sent
        waiting.sent += 1
        self._timers.set(waiting, waiting.due, self._transmit)
        waiting.transmit(
            MessageId(MessageId.ACK_DESIRED << 24 | self.epoch, waiting.number).encode()
        )


def acknowledgement(raw: bytes | None) -> bytes | None:
    """The MESSAGE_ID_ACK that a MESSAGE_ID asks for."""
    identifier = MessageId.decode(raw) if raw else None
    if identifier and identifier.flags_and_epoch >> 24 & MessageId.ACK_DESIRED:
        return MessageAck(identifier.epoch, identifier.number).encode()
    return None
