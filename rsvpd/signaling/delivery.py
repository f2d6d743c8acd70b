"""Getting messages to a neighbour: once, or as state that is kept fresh there.

With a neighbour that has shown it does refresh reduction (RFC 2961, 8370), a message is numbered
and resent until it is acknowledged. Acknowledged state then needs no timer of its own: one
Srefresh names hundreds. Any other state is refreshed in full, from its stored bytes.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from rsvpd.config.neighbors import IntegrityKey
from rsvpd.signaling.actions import Send
from rsvpd.signaling.neighbor import Neighbor, Outgoing
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MILLISECOND
from rsvpd.wire.ip import Datagram, header_length
from rsvpd.wire.rsvp import envelope
from rsvpd.wire.rsvp.envelope import ACK, NACK, REFRESH_REDUCTION, message_id
from rsvpd.wire.rsvp.message import HEADER_LENGTH, MAX_LENGTH, MessageType, framed

if TYPE_CHECKING:
    from rsvpd.signaling.node import Node

FIRST_WAIT = 500 * MILLISECOND
TRANSMISSIONS = 7  # as RFC 8370 advises
ANY_PATH_MTU = 1280
_ENVELOPE = 64  # a MESSAGE_ID and the longest INTEGRITY
_LEAST_BUNDLE = 4  # fewer go singly, which is easier to read in a capture


def room_for(neighbor: Neighbor, *, router_alert: bool = False, wrapped: bool = True) -> int:
    """For the body of a message that is not to be fragmented."""
    mtu = neighbor.interface.mtu if neighbor.interface else ANY_PATH_MTU
    headers = header_length(neighbor.address, router_alert) + HEADER_LENGTH + _ENVELOPE * wrapped
    return min(mtu - headers, MAX_LENGTH)


def direct(neighbor: Neighbor, kind: int, body: bytes) -> Outgoing:
    return Outgoing(neighbor, kind, body, neighbor.local, neighbor.address)


class Delivery:
    def __init__(self, node: "Node") -> None:
        self.node = node
        self.epoch = node.random.randrange(1, 2**24)
        self._last = 0
        self._waiting: dict[int, Outgoing] = {}  # for an acknowledgement
        self._queues: dict[Neighbor, list[tuple[Outgoing, int]]] = {}
        self._answering: dict[Neighbor, None] = {}

    def send(self, out: Outgoing, *, reliably: bool = False) -> None:
        """As a trigger: under a new number, if the neighbour takes numbers."""
        if len(out.body) > MAX_LENGTH:
            self.node.counters.drops["too-long"] += 1
            return
        self._unnumber(out)
        if reliably or out.neighbor.capable:
            self._last = self._last % 0xFFFFFFFF + 1
            out.stamp = self.epoch << 32 | self._last
            self._waiting[out.stamp] = out
        self._transmit(out)

    def post(self, out: Outgoing) -> None:
        """Once, with no number."""
        interface = out.neighbor.interface
        if interface is None or interface.up:
            self._queues.setdefault(out.neighbor, []).append((out, out.stamp))

    def keep(self, out: Outgoing, *, now: bool = True) -> None:
        """Send state, and refresh it until it is dropped."""
        if not out.kept:
            out.kept = True
            out.neighbor.states += 1
        if now:
            self.send(out)
        else:
            self.node.timers.set(out, self._next_refresh(), self._again)

    def drop(self, out: Outgoing | None) -> None:
        if out:
            out.neighbor.states -= out.kept
            out.kept = False
            self._unnumber(out)
            self.node.timers.cancel(out)

    def answer(self, neighbor: Neighbor, kind: int, stamp: int) -> None:
        """They wait for the end of the timers' bucket, to share a message."""
        if not self._answering:
            self.node.timers.set(self, self.node.now + 1, self._send_answers)
        self._answering[neighbor] = None
        neighbor.answers.append(envelope.answer(kind, stamp))

    def awaits(self, neighbor: Neighbor, stamp: int) -> Outgoing | None:
        out = self._waiting.get(stamp) or neighbor.summary.get(stamp)
        if out is None and (peer := self.node.peers.get(neighbor.address)):
            out = peer.summary.get(stamp)
        return out if out and out.neighbor.is_heard_as(neighbor) else None

    def hear(self, neighbor: Neighbor, kind: int, stamp: int) -> None:
        out = self.awaits(neighbor, stamp)
        neighbor = out.neighbor if out else neighbor
        if out and kind == NACK and stamp in neighbor.summary:
            self.send(out)
        elif out and kind == ACK and self._waiting.pop(stamp, None):
            node = self.node
            node.timers.cancel(out)
            if out.kept:
                neighbor.summary[stamp] = out
                if neighbor.summary_at > node.now + node.refresh_interval:
                    self._plan_summary(neighbor)
            if out.acknowledged:
                out.acknowledged()

    def learn(self, neighbor: Neighbor, capable: bool) -> None:
        neighbor.capable = capable
        for out in [] if capable else list(neighbor.summary.values()):
            self.send(out)

    def respond(self, neighbor: Neighbor, key: IntegrityKey, challenge: bytes) -> None:
        self.flush()  # so that sequence numbers rise in wire order
        out = direct(neighbor, MessageType.IntegrityResponse, challenge)
        self._emit(out, self._wrap(out, 0, key))

    def flush(self) -> None:
        queues, self._queues = self._queues, {}
        for neighbor, queue in queues.items():
            keys = self.node.integrity.keys_of(neighbor)
            key = keys.sending(self.node.now) if keys else None
            wrapped = [(out, self._wrap(out, stamp, key)) for out, stamp in queue]
            if neighbor.capable and len(queue) >= _LEAST_BUNDLE and not key:
                wrapped = list(self._bundled(neighbor, wrapped))
            for out, data in wrapped:
                self._emit(out, data)

    def _emit(self, out: Outgoing, data: bytes) -> None:
        interface = out.neighbor.interface
        datagram = Datagram(out.source, out.destination, data, out.ttl, out.router_alert)
        self.node.actions.append(
            Send(interface.name if interface else None, out.neighbor.address, datagram)
        )

    def _wrap(self, out: Outgoing, stamp: int, key: IntegrityKey | None) -> bytes:
        node = self.node
        node.counters.messages["sent", out.type] += 1
        flags = out.flags or REFRESH_REDUCTION * node.config.refresh_reduction
        objects = message_id(stamp) + out.body if stamp else out.body
        if key and out.type != MessageType.IntegrityChallenge:
            return node.integrity.sign(key, out.type, flags, out.ttl, objects)
        return framed(out.type, flags, out.ttl, objects)

    def _bundled(
        self, neighbor: Neighbor, messages: list[tuple[Outgoing, bytes]]
    ) -> Iterator[tuple[Outgoing, bytes]]:
        runs: list[list[tuple[Outgoing, bytes]]] = []
        left = 0
        for out, data in messages:
            alone = out.flags or out.type == MessageType.Hello  # their addresses have a meaning
            if alone or len(data) > left:
                runs.append([])
                left = 0 if alone else room_for(neighbor, wrapped=False)
            runs[-1].append((out, data))
            left -= len(data)
        for run in runs:
            if len(run) == 1:
                yield run[0]
            else:
                bundle = direct(neighbor, MessageType.Bundle, b"".join([data for _, data in run]))
                yield bundle, self._wrap(bundle, 0, None)

    def _unnumber(self, out: Outgoing) -> None:
        if out.stamp:
            self._waiting.pop(out.stamp, None)
            out.neighbor.summary.pop(out.stamp, None)
            out.stamp = out.tries = 0

    def _next_refresh(self) -> int:
        """From half the period to one and a half, on a grid, so that refreshes share wake-ups."""
        node = self.node
        when = node.now + int(node.refresh_interval * (0.51 + 0.99 * node.random.random()))
        return when - when % (node.refresh_interval // 100)

    def _transmit(self, out: Outgoing) -> None:
        self.post(out)
        node = self.node
        if out.stamp:
            out.tries += 1
        if out.stamp and out.tries < TRANSMISSIONS:
            wait = min(FIRST_WAIT << out.tries - 1, node.refresh_interval if out.kept else NEVER)
            node.timers.set(out, node.now + wait, self._again)
        elif out.kept:
            node.timers.set(out, self._next_refresh(), self._again)
        elif out.stamp:
            self._unnumber(out)

    def _again(self, out: Outgoing) -> None:
        if not out.flags and bool(out.stamp) != out.neighbor.capable:
            self.send(out)
        else:
            self._transmit(out)

    def _send_answers(self, _: object) -> None:
        neighbors, self._answering = self._answering, {}
        for neighbor in neighbors:
            answers, neighbor.answers = neighbor.answers, []
            most = max(room_for(neighbor) // envelope.IDENTIFIER.size, 1)
            for start in range(0, len(answers), most):
                self.post(
                    direct(neighbor, MessageType.Ack, b"".join(answers[start : start + most]))
                )

    def _plan_summary(self, neighbor: Neighbor) -> None:
        """Its period must be no longer than that of the refreshes it stands for (RFC 2961 5.3)."""
        node = self.node
        neighbor.summary_at = node.now + int(node.refresh_interval * node.random.uniform(0.8, 1))
        node.timers.set(neighbor, neighbor.summary_at, self._summarize)

    def _summarize(self, neighbor: Neighbor) -> None:
        stamps, most = list(neighbor.summary), max(room_for(neighbor) // 4 - 2, 1)
        for start in range(0, len(stamps), most):
            self.post(
                direct(
                    neighbor, MessageType.Srefresh, envelope.summary(stamps[start : start + most])
                )
            )
        neighbor.summary_at = NEVER
        if stamps:
            self._plan_summary(neighbor)
